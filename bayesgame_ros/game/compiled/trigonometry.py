"""Sine and cosine that the compiler can vectorise. The C library's are called lane by lane."""

import math

import numba
import numpy as np

_HIGHEST_TERM = 10  # With it, the Taylor series is exact to rounding for |r| ≤ π/2.

# The c_k of sin r = r Σ c_k r^(2k), highest first, and those with an even and with an odd k.
_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(_HIGHEST_TERM, -1, -1))
_EVEN_TERMS = _SERIES[::2]
_ODD_TERMS = _SERIES[1::2]

# Cody and Waite's reduction: the sum is π to 26 digits, and multiples of the first part are exact.
_PI_HIGH = 3.1415926534682512
_PI_LOW = 1.2154201013012384e-10


@numba.njit(inline="always")
def _shifted_sine(x: float, shift: float) -> float:
    """Return sin(x + shift π) = (-1)^k sin r, where x + shift π = k π + r and |r| ≤ π/2."""
    half_turns = np.rint(x * (1 / math.pi) + shift)
    r = (x - (half_turns - shift) * _PI_HIGH) - (half_turns - shift) * _PI_LOW
    square = r * r

    # Horner's scheme in r⁴ gives two short chains of products, which run side by side.
    even = _EVEN_TERMS[0]
    odd = _ODD_TERMS[0]
    for coefficient in _EVEN_TERMS[1:]:
        even = even * (square * square) + coefficient
    for coefficient in _ODD_TERMS[1:]:
        odd = odd * (square * square) + coefficient

    parity = half_turns - 2 * np.floor(half_turns * 0.5)
    sign = 1 - 2 * parity
    return (even + square * odd) * (r * sign)


@numba.njit(inline="always")
def sin(x: float) -> float:
    """Return the sine of x."""
    return _shifted_sine(x, 0.0)


@numba.njit(inline="always")
def cos(x: float) -> float:
    """Return the cosine of x."""
    return _shifted_sine(x, 0.5)
