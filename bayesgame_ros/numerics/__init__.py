"""Arrays, small dense linear algebra for compiled code, and the rule for gaps in time."""

from bayesgame_ros.numerics.arrays import (
    NANOSECONDS,
    Array,
    Indices,
    Mask,
    aligned_zeros,
    frozen,
    records,
    wrap,
)
from bayesgame_ros.numerics.linalg import (
    JITTER,
    TINY,
    add_scaled,
    cholesky,
    copy_into,
    dot,
    gram,
    inverse,
    is_positive_definite,
    quadratic,
    solve,
    whiten,
)

__all__ = [
    "JITTER",
    "NANOSECONDS",
    "TINY",
    "Array",
    "Indices",
    "Mask",
    "add_scaled",
    "aligned_zeros",
    "cholesky",
    "copy_into",
    "dot",
    "frozen",
    "gram",
    "inverse",
    "is_positive_definite",
    "quadratic",
    "records",
    "solve",
    "whiten",
    "wrap",
]
