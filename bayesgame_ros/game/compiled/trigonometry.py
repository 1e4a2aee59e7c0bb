"""Sine and cosine that the compiler can vectorise. The C library's are called lane by lane."""

import math

import numba
import numpy as np

# sin r = r Σ c_k r^(2k), highest order first; exact to rounding for |r| ≤ π/2.
_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_EVEN, _ODD = _SERIES[::2], _SERIES[1::2]
_PI_HIGH, _PI_LOW = 3.1415926534682512, 1.2154201013012384e-10  # Their sum is π to 26 digits.


@numba.njit(inline="always")
def _shifted_sine(x: float, shift: float) -> float:
    """sin(x + shift π), by reduction to |r| ≤ π/2."""
    turns = np.rint(x * (1 / math.pi) + shift)
    r = (x - (turns - shift) * _PI_HIGH) - (turns - shift) * _PI_LOW
    square = r * r
    even, odd = _EVEN[0], _ODD[0]  # Two short chains of products run side by side.
    for coefficient in _EVEN[1:]:
        even = even * (square * square) + coefficient
    for coefficient in _ODD[1:]:
        odd = odd * (square * square) + coefficient
    return (even + square * odd) * (r * (1 - 2 * (turns - 2 * np.floor(turns * 0.5))))


@numba.njit(inline="always")
def sin(x: float) -> float:
    return _shifted_sine(x, 0.0)


@numba.njit(inline="always")
def cos(x: float) -> float:
    return _shifted_sine(x, 0.5)
