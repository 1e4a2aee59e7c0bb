"""The levels of the estimator's tests, and the sizes below which a finding does not matter.

docs/estimator.md lists which test uses which.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayesgame_ros.numerics import Array

WIDENING = 0.05
"""The false-alarm rate of a test that only widens the bands, and does so gradually."""
FINDING = 1e-3
"""That of a test which is made on all the data, and can raise a warning."""
MONITORING = 1e-4
"""That of a test which is made afresh every second."""

BAND_SIGMAS = 2.0
"""The published bands reach this many deviations to either side of an estimate."""

TOLERANCE = 0.05
"""No model is exact. A departure below this share of the input's size raises no warning."""
LOOSE_TOLERANCE = 0.1
"""The same for what the bands already cover, and for the plant's model behind a rebuilt input."""

# Tests on single samples and windows, in deviations. Real noise has heavier tails than a Gaussian,
# so these lie far out: a Gaussian passes the first less than once in a million draws.
OUTLIER, SPIKE, REST = 5.0, 6.0, 7.0


def chi_square(level: float, most: int) -> Array:
    """The critical value of χ² for 0 to `most` degrees of freedom; none counts as one."""
    return np.asarray(special.chdtri(np.maximum(np.arange(most + 1), 1), level))


def variance_ratio(level: float, tested: int, known: ArrayLike) -> Array:
    """The critical value of Fisher's F."""
    return np.asarray(special.fdtri(tested, known, 1 - level))
