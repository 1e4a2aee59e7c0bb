"""Solves many linear-quadratic regulators of one plant at once, as one for each draw of a cost."""

import numpy as np

from bayesgame_ros.numerics import Array

_TOLERANCE = 1e-2  # Of the relative change in one doubling. The error left is about its square.
_MOST_DOUBLINGS = 30
_SLOWEST_SHARE = 1e-3  # A pole that is slower, relative to the fastest, does not set the shift.


def best_responses(a: Array, b: Array, q: Array, r_inverse: Array) -> Array:
    """Return K = R⁻¹ Bᵀ P for each cost: (count, n, n), (count, m, m) -> (count, m, n).

    P solves Aᵀ P + P A - P G P + Q = 0, with G = B R⁻¹ Bᵀ. SciPy would take a millisecond for each,
    so this is the structure-preserving doubling algorithm (Chu, Fan and Lin, 2005), which needs
    only products and inverses. Its iterate H converges to P quadratically.
    """
    to_gain = r_inverse @ b.T
    e, g, h = _cayley_transform(a, b @ to_gain, q)
    identity = np.eye(len(a))
    for _ in range(_MOST_DOUBLINGS):
        coupling = np.linalg.inv(identity + g @ h)
        step = coupling @ e
        e_transposed = _transpose(e)
        change = e_transposed @ h @ step
        h = h + change
        if (_diagonal(change) <= _TOLERANCE * _diagonal(h)).all():  # Both are semidefinite.
            break
        g = g + e @ coupling @ g @ e_transposed
        e = e @ step
    return np.asarray(to_gain @ h)


def _cayley_transform(a: Array, g: Array, q: Array) -> tuple[Array, Array, Array]:
    """Return the E, G and H of the discrete Riccati equation that has the same solution."""
    shift = _choose_shift(a, g.mean(axis=0), q.mean(axis=0))
    shifted = a - shift * np.eye(len(a))
    inverse = np.linalg.inv(shifted)
    scaled_g = inverse @ g
    w_inverse = np.asarray(np.linalg.inv(shifted.T + q @ scaled_g), dtype=float)
    e = np.eye(len(a)) + 2 * shift * _transpose(w_inverse)
    return e, 2 * shift * scaled_g @ w_inverse, 2 * shift * w_inverse @ q @ inverse


def _choose_shift(a: Array, g: Array, q: Array) -> float:
    """Return a frequency amid the closed loop's poles, where doubling is quickest.

    It lies beyond any unstable pole of A, so that A minus the shift can be inverted.
    """
    hamiltonian = np.block([[a, -g], [-q, -a.T]])
    speeds = np.abs(np.linalg.eigvals(hamiltonian))
    slowest = max(speeds.min(), _SLOWEST_SHARE * speeds.max())
    middle = np.sqrt(slowest * speeds.max()) or 1.0
    return float(max(middle, 2 * np.linalg.eigvals(a).real.max()))


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=1, axis2=2)


def _transpose(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.transpose(0, 2, 1))  # A copy multiplies twice as fast.
