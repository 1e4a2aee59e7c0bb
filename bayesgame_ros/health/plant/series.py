"""Shifts, differentiates and filters series of block means, within each stretch without a gap."""

from functools import cached_property

import numpy as np

from bayesgame_ros.numerics import Array, Indices, Mask

# A straight line between two blocks would shrink fast motion, and pass for a filter.
_INTERPOLATION_NODES = 4  # An even number, so that the result is continuous in the delay.
_SLOPE_NODES = 5  # An odd number, so that the stencil is symmetric.


class BlockSeries:
    """The times of some blocks. All `values` have the shape (blocks, columns)."""

    def __init__(self, times: Array, joined: Mask) -> None:
        self.times = times
        self.step = float(np.median(np.diff(times)))
        """The usual seconds from one block to the next."""
        self.is_long = len(times) >= _SLOPE_NODES
        self.stretches = np.cumsum(~joined)
        """For each block, the number of the stretch without a gap that it lies in."""
        self._blocks = np.arange(len(times))
        self._first = np.searchsorted(self.stretches, self.stretches, "left")
        self._last = np.searchsorted(self.stretches, self.stretches, "right") - 1

    def is_interior(self, blocks: int) -> Mask:
        """Mark the blocks that lie at least so many from both ends of their stretch."""
        return (self._blocks >= self._first + blocks) & (self._blocks <= self._last - blocks)

    def earlier(self, values: Array, blocks: int) -> Array:
        """Return the values of so many blocks before. A stretch's end stands for those beyond."""
        return values[np.clip(self._blocks - blocks, self._first, self._last)]

    def delayed(self, values: Array, seconds: float) -> Array:
        """Return the values of so many seconds before, extrapolated at the ends of a stretch."""
        positions = self._blocks - seconds / self.step
        inside = np.clip(positions, self._first, self._last)
        nodes, weights, _ = self._stencil(inside, _INTERPOLATION_NODES)
        # A polynomial would multiply the noise beyond the ends, so a straight line goes on there.
        before = np.maximum(inside - positions, 0)
        beyond = np.maximum(positions - inside, 0)
        weights[:, :2] += before[:, None] * [1, -1]
        weights[:, -2:] += beyond[:, None] * [-1, 1]
        return np.asarray(np.einsum("kn,knc->kc", weights, values[nodes]))

    def slope(self, values: Array) -> Array:
        """Return the values' rate of change per second."""
        nodes, weights = self._slope_stencil
        return np.asarray(np.einsum("kn,knc->kc", weights, values[nodes]))

    def low_passed(self, values: Array, seconds: float) -> Array:
        """Return the values through 1 / (1 + seconds · s), in its bilinear form."""
        from scipy.linalg import solve_banded  # Slow to import.

        # With r = 2 seconds / step:  (1 + r) y[k] + (1 - r) y[k - 1] = x[k] + x[k - 1].
        ratio = 2 * seconds / self.step
        is_first = self._blocks == self._first
        diagonal = np.where(is_first, 2.0, 1 + ratio)
        below = np.where(self._blocks == self._last, 0.0, 1 - ratio)
        sums = values + self.earlier(values, 1)
        return np.asarray(solve_banded((1, 0), [diagonal, below], sums, check_finite=False))

    @cached_property
    def _slope_stencil(self) -> tuple[Indices, Array]:
        nodes, _, slope_weights = self._stencil(self._blocks.astype(float), _SLOPE_NODES)
        return nodes, slope_weights / self.step

    def _stencil(self, positions: Array, count: int) -> tuple[Indices, Array, Array]:
        """Return `count` blocks around each position, and their weights in a value and a slope.

        These are Lagrange's polynomials and their derivatives. All have the shape (blocks, count).
        """
        start = np.floor(positions).astype(int) - (count - 1) // 2
        start = np.maximum(np.minimum(start, self._last - count + 1), self._first)
        nodes = np.minimum(start[:, None] + np.arange(count), self._last[:, None])
        powers = np.vander(positions - start, count, increasing=True)
        coefficients = np.linalg.inv(np.vander(np.arange(count), increasing=True))
        derivative = np.diag(np.arange(1, count), k=1)
        return nodes, powers @ coefficients, powers @ (derivative @ coefficients)
