"""The residual of the plant's equation: how much of the motion the dynamics leave unexplained.

Over each triple of blocks in a row, the residual is

    r = central_difference(x) - simpson_mean(f + g u + g_w w).

No player's behaviour enters that. A state's *share* is the mean square of its residual over the
mean square of its rate of change.
"""

from collections.abc import Collection

import numpy as np

from bayesgame_ros.game.kinematics import find_rates
from bayesgame_ros.health.blocks import Block, central_difference, simpson_mean
from bayesgame_ros.health.plant.model import Hypothesis, PlantModel
from bayesgame_ros.numerics import Array, Indices, Mask

# A block holds a step or a spike if the noise variance that it shows exceeds both of these.
_STEP_OVER_NOISE = 100.0  # Times that of the median block.
_STEP_OVER_SIGNAL = 1e-3  # Times the signal's variance, for signals with next to no noise.

_TRIMMED_SHARE = 0.05  # Of the triples. A short stretch of bad data is no fault of the wiring.

# Blocks are too short if a state's shares exceed both of these.
_GROSS_MISFIT = 100.0  # Of the residual: the state should move ten times as fast as it does.
_MASKING_NOISE = 0.02  # Of the noise: it would hide whether a repair fits.

_SMALLEST_RELATIVE_RATE = 1e-6  # A state that hardly moves is measured against the fastest.
_SMALLEST_RATE = 1e-12  # This avoids a division by zero where nothing moves.
_LARGEST_RESIDUAL = 1e9  # This stands for a residual that is not finite, so a fit can go on.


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


class PlantResidual:
    """The residual over some blocks, under any hypothesis about the data and the model.

    The triple k consists of the blocks k, k + 1 and k + 2.
    """

    def __init__(self, model: PlantModel, blocks: Block, estimated: Collection[int] = ()) -> None:
        """`estimated` holds the indices of the states that have no sensor."""
        self.model = model
        self.estimated = estimated
        self.times = np.asarray(blocks.time)
        self.stretches = np.cumsum(~np.asarray(blocks.joined))
        """For each block, the number of the stretch without a gap that it lies in."""
        self.given = model.as_given(blocks.mean)

        sample_noise = np.median(blocks.noise_variance, axis=0)
        self._block_noise = sample_noise / np.median(blocks.samples)
        self._unmeasured = UnmeasuredInputs(model, self.given) if model.unmeasured_inputs else None

        self._usable = self._find_usable_triples(_holds_step(blocks, sample_noise))
        self._trimmed = self._usable
        self.noise_shares = np.zeros(model.game.states)
        """Each state's share that white sensor noise accounts for, in the data as given."""
        if len(self._usable):
            self._trimmed = self._usable[_survives_trimming(self.scaled(self.given))]
            self.noise_shares = self.noise_shares_under(self.given)

    @property
    def triples(self) -> int:
        """The number of triples that the test rests on."""
        return len(self._trimmed)

    @property
    def needs_longer_blocks(self) -> bool:
        """Whether a state should move far more than it does, and its noise hides how it does.

        Longer blocks then show it, as when the unit of time is wrong.
        """
        if not self.triples:
            return False
        is_gross = self.shares(self.given) > _GROSS_MISFIT
        return bool((is_gross & (self.noise_shares > _MASKING_NOISE)).any())

    def scaled(self, hypothesis: Hypothesis) -> Array:
        """Return r over the RMS of each state's rate, of shape (triples, states), for a fit.

        The triples are the same for every hypothesis: all but those that fit worst as given.
        """
        return self._scaled_at(hypothesis, self._trimmed)

    def shares(self, hypothesis: Hypothesis) -> Array:
        """Return each state's unexplained share, without the triples that fit worst.

        Each hypothesis trims its own worst triples. Those that the given data fit worst show a
        fault best, so that without them too small a repair would win.
        """
        residual = self._scaled_at(hypothesis, self._usable)
        return np.asarray((residual[_survives_trimming(residual)] ** 2).mean(axis=0))

    def noise_shares_under(self, hypothesis: Hypothesis) -> Array:
        """Return each state's share that white sensor noise would leave under a hypothesis.

        With the variances σ² of the block means and the span T of a triple, the variance of the
        residual is 2 σ²(x) / T² + G² σ²(v) / 2.
        """
        steps = np.diff(self.times)[self._trimmed + 1]
        span = 2 * np.median(steps) * hypothesis.time_scale
        noise = self.model.layout.split(self._block_noise * hypothesis.column_gains**2)
        state_noise = self._with_estimated_states(noise.state, span)
        forcing_noise = np.append(noise.inputs, noise.disturbances)
        squared_gains = (np.nan_to_num(self.model.input_matrix(hypothesis)) ** 2).mean(axis=0)
        variance = 2 * state_noise / span**2 + squared_gains @ forcing_noise / 2
        if self._unmeasured:
            variance = self._unmeasured.testable_shares() * variance
        return np.asarray(variance / self._rms_rates(self._observed_rates(hypothesis)) ** 2)

    def _with_estimated_states(self, state_noise: Array, span: float) -> Array:
        """Return the states' noise variances, with those of the states without a sensor filled in.

        An estimated state is smooth, so its third differences show no noise. An estimated rate
        has that of its position's difference over one block. Any other cannot be tested.
        """
        rates = find_rates(self.model.game)
        measured_positions = {
            rate: position for position, rate in rates.items() if position not in self.estimated
        }
        noise = state_noise.copy()
        for state in self.estimated:
            if state in measured_positions:
                noise[state] = 2 * state_noise[measured_positions[state]] / (span / 2) ** 2
            else:
                noise[state] = np.inf
        return noise

    def _find_usable_triples(self, holds_step: Mask) -> Indices:
        """Return the triples that hold no gap and no step, and in which time advances."""
        is_gapless = self.stretches[2:] == self.stretches[:-2]
        is_smooth = ~(holds_step[2:] | holds_step[1:-1] | holds_step[:-2])
        advances = np.diff(self.times) > 0
        return np.flatnonzero(is_gapless & is_smooth & advances[1:] & advances[:-1])

    def _scaled_at(self, hypothesis: Hypothesis, triples: Indices) -> Array:
        observed = self._observed_rates(hypothesis)
        predicted = simpson_mean(self.times, self.model.state_derivative(hypothesis))
        residual = (observed - predicted)[triples]
        if self._unmeasured:
            residual = self._unmeasured.remove_from(residual, blocks=triples + 1)
        scaled = np.nan_to_num(residual / self._rms_rates(observed), nan=_LARGEST_RESIDUAL)
        return np.clip(scaled, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)

    def _observed_rates(self, hypothesis: Hypothesis) -> Array:
        states = hypothesis.rows[:, self.model.layout.state]
        return central_difference(self.times, states) / hypothesis.time_scale

    def _rms_rates(self, observed_rates: Array) -> Array:
        rms = np.sqrt((observed_rates[self._trimmed] ** 2).mean(axis=0))
        return np.asarray(np.maximum(rms, _SMALLEST_RELATIVE_RATE * rms.max() + _SMALLEST_RATE))


def _holds_step(blocks: Block, usual_noise: Array) -> Mask:
    """Mark the blocks in which any signal has a step or a spike, where Simpson's rule fails."""
    limit = np.maximum(_STEP_OVER_NOISE * usual_noise, _STEP_OVER_SIGNAL * blocks.mean.var(axis=0))
    return np.asarray((blocks.noise_variance > limit).any(axis=1))


def _survives_trimming(residual: Array) -> Mask:
    """Mark all triples but the few with the largest residual in any state."""
    largest = np.abs(residual).max(axis=1)
    return np.asarray(largest <= np.quantile(largest, 1 - _TRIMMED_SHARE))
