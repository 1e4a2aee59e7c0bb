"""Arrays, small dense linear algebra for compiled code, and the rule for gaps in time."""

from bayesgame_ros.numerics.arrays import (
    NANOSECONDS,
    Array,
    Indices,
    Mask,
    aligned_zeros,
    read_only_copy,
    records,
    wrap_angle,
)
from bayesgame_ros.numerics.linalg import (
    JITTER,
    TINY,
    add_scaled,
    cholesky,
    cholesky_inverse,
    cholesky_solve,
    copy_into,
    dot,
    gram,
    is_positive_definite,
    quadratic_form,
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
    "cholesky_inverse",
    "cholesky_solve",
    "copy_into",
    "dot",
    "gram",
    "is_positive_definite",
    "quadratic_form",
    "read_only_copy",
    "records",
    "whiten",
    "wrap_angle",
]
