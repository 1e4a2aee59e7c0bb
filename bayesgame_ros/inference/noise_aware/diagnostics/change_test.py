"""A test for a change of behaviour, in the manner of Chow's: do the innovations follow the error?

In each block of windows, the innovations are regressed on the tracking error. If the player has
changed their gains, that explains far more than the block's own noise would, and far more than it
did in earlier blocks. The first F test alone would take slow noise for a change, and the second
alone would take louder noise for one.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import compiled, lean
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.diagnostics import tuning
from bayesgame_ros.numerics import TINY, Array, cholesky, records, whiten

_RIDGE = 1e-9  # It keeps the regression defined in a block in which a state does not move.


class ChangeTest(NamedTuple):
    """The open block of each response, and what earlier blocks showed."""

    block_length: int
    critical_within: float
    """The critical F against the block's own noise."""
    critical_between: Array
    """The critical F against earlier blocks, by their number."""
    products: Array
    """(responses, states + 1, states + 1): Σ x xᵀ over the open block, for x = [e, innovation]."""
    blocks: np.ndarray
    """Records of the `open_windows`, the number of `closed` blocks, and the mean square that is
    `usual` for the error to explain."""
    change: Array
    """(responses,): the mean square by which the estimate lags behind a change, or zero."""


def new_change_test(responses: int, states: int) -> ChangeTest:
    """Return a test that has seen no window."""
    length = max(tuning.SHORTEST_BLOCK, tuning.BLOCK_WINDOWS_PER_STATE * states)
    between = levels.critical_f(levels.MONITORING, 1, np.arange(1, tuning.BLOCK_MEMORY + 1))
    return ChangeTest(
        block_length=length,
        critical_within=float(levels.critical_f(levels.MONITORING, states, length - states)),
        critical_between=np.append(np.inf, between),
        products=np.zeros((responses, states + 1, states + 1)),
        blocks=records("open_windows closed usual", responses),
        change=np.zeros(responses),
    )


@lean
def update_change_test(
    test: ChangeTest,
    response: int,
    features: Array,
    innovation: float,
    weight: float,
    tolerated: float,
) -> None:
    """Take in one window's innovation. A change whose mean square is `tolerated` counts as none.

    Only the first features are used, which span the error.
    """
    products = test.products[response]
    blocks = test.blocks[response]
    states = len(products) - 1
    for a in range(states + 1):
        left = features[a] if a < states else innovation
        for b in range(a + 1):
            right = features[b] if b < states else innovation
            products[a, b] += weight * left * right
    blocks["open_windows"] += 1
    if blocks["open_windows"] >= test.block_length:
        _test_block(test, response)
        blocks["open_windows"] = 0
        products.fill(0.0)
    if test.change[response] <= tolerated:
        test.change[response] = 0.0


@lean
def has_changed(test: ChangeTest) -> bool:
    """Return whether the estimate of any response lags behind a change."""
    found = False
    for change in test.change:
        found |= change > 0
    return found


@compiled
def _test_block(test: ChangeTest, response: int) -> None:
    """Make both F tests on the full block, and note its result."""
    products = test.products[response]
    blocks = test.blocks[response]
    states = len(products) - 1
    factor = products[:states, :states].copy()
    for a in range(states):
        factor[a, a] = factor[a, a] * (1 + _RIDGE) + TINY
    explained = whiten(factor, products[states, :states].copy()) if cholesky(factor) else 0.0
    noise_variance = (products[states, states] - explained) / (test.block_length - states)
    mean_square = explained / test.block_length

    exceeds_noise = explained / states > test.critical_within * noise_variance
    exceeds_usual = mean_square > test.critical_between[int(blocks["closed"])] * blocks["usual"]
    test.change[response] /= math.e  # An earlier change fades, since a quiet block cannot show it.
    if exceeds_noise and exceeds_usual:
        test.change[response] = max(test.change[response], mean_square)
        mean_square = min(mean_square, tuning.LARGEST_USUAL_GROWTH * blocks["usual"])
    blocks["closed"] = min(blocks["closed"] + 1, tuning.BLOCK_MEMORY)
    blocks["usual"] += (mean_square - blocks["usual"]) / blocks["closed"]
