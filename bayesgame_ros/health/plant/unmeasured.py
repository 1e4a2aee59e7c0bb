"""Rebuilds the inputs that have no sensor from the plant's equation."""

import numpy as np

from bayesgame_ros.health.blocks import Block
from bayesgame_ros.health.plant.model import Hypothesis, PlantModel
from bayesgame_ros.numerics import Array, Indices


class UnmeasuredInputs:
    """Rebuilds the inputs that have no sensor from the residual that is left without them.

    With their columns Gᵤ of g, of shape (blocks, states, unmeasured inputs), least squares gives
    û = Gᵤ⁺ r. They can explain any residual along Gᵤ, so only r - Gᵤ û can be tested.
    """

    def __init__(self, model: PlantModel, hypothesis: Hypothesis) -> None:
        self._columns = np.nan_to_num(model.input_matrix(hypothesis))[:, :, model.unmeasured_inputs]
        self._pseudoinverse = np.linalg.pinv(self._columns)

    def estimate(self, residual: Array, blocks: Indices) -> Array:
        """Return û at these blocks, from a `residual` of shape (len(blocks), states)."""
        return np.asarray(np.einsum("kij,kj->ki", self._pseudoinverse[blocks], residual))

    def remove_from(self, residual: Array, blocks: Indices) -> Array:
        """Return r - Gᵤ û at these blocks."""
        explained = np.einsum("kij,kj->ki", self._columns[blocks], self.estimate(residual, blocks))
        return np.asarray(residual - explained)

    def testable_shares(self) -> Array:
        """Return the share of each state's equation that is left: the mean of diag(I - Gᵤ Gᵤ⁺)."""
        absorbed = np.einsum("kij,kji->ki", self._columns, self._pseudoinverse)
        return np.asarray(1 - absorbed.mean(axis=0))


def rebuild_inputs(model: PlantModel, before: Block, after: Block) -> Array:
    """Return all inputs midway between two blocks, with the unmeasured ones rebuilt."""
    layout = model.layout
    midpoint = model.as_given((before.mean + after.mean)[None] / 2)
    change = model.game.error(after.mean[layout.state], before.mean[layout.state])
    rate = change / (after.time - before.time)
    residual = np.nan_to_num(rate - model.state_derivative(midpoint))
    rebuilt = UnmeasuredInputs(model, midpoint).estimate(residual, blocks=np.arange(1))
    inputs = midpoint.rows[0, layout.inputs]
    inputs[model.unmeasured_inputs] = rebuilt[0]
    return inputs
