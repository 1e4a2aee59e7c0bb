"""The residual of the plant's equation: how much of the motion the dynamics leave unexplained.

Over each triple of blocks in a row, the residual is

    r = central_difference(x) - simpson_mean(f + g u + g_w w).

No player's behaviour enters that. A state's *share* is the mean square of its residual over the
mean square of its rate of change.
"""

from collections.abc import Collection

import numpy as np

from bayesgame_ros.health.blocks import (
    Block,
    central_difference,
    simpson_mean,
    white_noise_variance,
)
from bayesgame_ros.health.plant.model import Hypothesis, PlantModel
from bayesgame_ros.health.plant.series import BlockSeries
from bayesgame_ros.health.plant.unmeasured import UnmeasuredInputs
from bayesgame_ros.numerics import Array, Indices, Mask

# A block holds a step or a spike if the noise variance that it shows exceeds both of these.
_STEP_OVER_NOISE = 100.0  # Times that of the median block.
_STEP_OVER_SIGNAL = 1e-3  # Times the signal's variance, for signals with next to no noise.

_TRIMMED_SHARE = 0.05  # Of the triples. A short stretch of bad data is no fault of the wiring.

# Triples that are so many blocks apart share no block, and hence no noise of a sensor.
_DISTANT_LAGS = range(3, 9)

# Blocks are too short if a state's shares exceed both of these.
_GROSS_MISFIT = 100.0  # Of the residual: the state should move ten times as fast as it does.
_MASKING_NOISE = 0.02  # Of the noise: it would hide whether a repair fits.

_SMALLEST_RELATIVE_RATE = 1e-6  # A state that hardly moves is measured against the fastest.
_SMALLEST_RATE = 1e-12  # This avoids a division by zero where nothing moves.
_LARGEST_RESIDUAL = 1e9  # This stands for a residual that is not finite, so a fit can go on.


class PlantResidual:
    """The residual over some blocks, under any hypothesis about the data and the model.

    The triple k consists of the blocks k, k + 1 and k + 2.
    """

    def __init__(self, model: PlantModel, blocks: Block, estimated: Collection[int] = ()) -> None:
        """`estimated` holds the indices of the states that have no sensor."""
        self.model = model
        self.estimated = estimated
        self.series = BlockSeries(np.asarray(blocks.time), np.asarray(blocks.joined))
        self.given = model.as_given(blocks.mean)
        self.ripple = blocks.ripple

        sample_noise = np.median(blocks.noise_variance, axis=0)
        self._unmeasured = UnmeasuredInputs(model, self.given) if model.unmeasured_inputs else None
        self.usable = self._find_usable_triples(_holds_step(blocks, sample_noise))
        """The triples that hold no gap and no step."""
        self._trimmed = self.usable

        # To undo a filter raises the noise of single samples far more than that of their means.
        self.block_noise = sample_noise / np.median(blocks.samples)
        """The variance of the noise in each signal's block means."""
        if self.series.is_long:
            self.block_noise = np.minimum(self.block_noise, white_noise_variance(blocks.mean))

        self.noise_shares = np.zeros(model.game.states)
        """Each state's share that white sensor noise accounts for, in the data as given."""
        if len(self.usable):
            self._trimmed = self.usable[survives_trimming(self.scaled(self.given))]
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
        """Return r over the RMS of each state's rate, of shape (usable triples, states)."""
        times = self.series.times
        observed = self._observed_rates(hypothesis)
        residual = observed - simpson_mean(times, self.model.state_derivative(hypothesis))
        if hypothesis.sticking is not None:
            limit = simpson_mean(times, hypothesis.sticking)
            residual -= np.clip(residual, -limit, limit)
        residual = residual[self.usable]
        if self._unmeasured:
            residual = self._unmeasured.remove_from(residual, blocks=self.usable + 1)
        scaled = residual / self._rms_rates(observed)
        if not np.abs(scaled).max() < _LARGEST_RESIDUAL:
            scaled = np.nan_to_num(scaled, nan=_LARGEST_RESIDUAL)
            scaled = np.clip(scaled, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        return np.asarray(scaled)

    def shares(self, hypothesis: Hypothesis) -> Array:
        """Return each state's unexplained share, without the triples that fit worst."""
        return trimmed_shares(self.scaled(hypothesis))

    def slow_shares(self, hypothesis: Hypothesis) -> Array:
        """Return the part of each state's share that is no noise: r's largest autocovariance.

        This needs no model of the noise, which a driver's filter would make wrong.
        """
        scaled = self.scaled(hypothesis)
        is_kept = survives_trimming(scaled)
        residual = np.zeros((len(self.series.times), scaled.shape[1]))
        residual[self.usable[is_kept]] = scaled[is_kept]
        sums = [(residual[lag:] * residual[:-lag]).sum(axis=0) for lag in _DISTANT_LAGS]
        return np.asarray(np.abs(sums).max(axis=0) / is_kept.sum())

    def noise_shares_under(self, hypothesis: Hypothesis) -> Array:
        """Return each state's share that white sensor noise would leave under a hypothesis.

        With the variances σ² of the block means and the span T of a triple, the variance of the
        residual is 2 σ²(x) / T² + G² σ²(v) / 2. To undo a filter τ multiplies σ² by 1 + 2 τ² / T².
        """
        span = 2 * self.series.step * hypothesis.time_scale
        amplification = hypothesis.gains**2 * (1 + 2 * (hypothesis.filter_times / span) ** 2)
        noise = self.model.layout.split(self.block_noise * amplification)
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
        rates = self.model.rates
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
        is_gapless = self.series.stretches[2:] == self.series.stretches[:-2]
        is_smooth = ~(holds_step[2:] | holds_step[1:-1] | holds_step[:-2])
        advances = np.diff(self.series.times) > 0
        return np.flatnonzero(is_gapless & is_smooth & advances[1:] & advances[:-1])

    def _observed_rates(self, hypothesis: Hypothesis) -> Array:
        states = hypothesis.rows[:, self.model.layout.state]
        return central_difference(self.series.times, states) / hypothesis.time_scale

    def _rms_rates(self, observed_rates: Array) -> Array:
        rms = np.sqrt(mean_squares(observed_rates[self._trimmed]))
        return np.asarray(np.maximum(rms, _SMALLEST_RELATIVE_RATE * rms.max() + _SMALLEST_RATE))


def _holds_step(blocks: Block, usual_noise: Array) -> Mask:
    """Mark the blocks in which any signal has a step or a spike, where Simpson's rule fails."""
    limit = np.maximum(_STEP_OVER_NOISE * usual_noise, _STEP_OVER_SIGNAL * blocks.mean.var(axis=0))
    return np.asarray((blocks.noise_variance > limit).any(axis=1))


def survives_trimming(scaled: Array) -> Mask:
    """Mark all triples but the few with the largest residual in any state."""
    largest = np.abs(np.ascontiguousarray(scaled.T)).max(axis=0)
    last = int((1 - _TRIMMED_SHARE) * (len(largest) - 1))
    return np.asarray(largest <= np.partition(largest, last)[last])


def trimmed_shares(scaled: Array) -> Array:
    """Return each state's share in a scaled residual, without the triples that fit worst.

    Each hypothesis trims its own worst triples. Those that the given data fit worst show a fault
    best, so that without them too small a repair would win.
    """
    return mean_squares(scaled[survives_trimming(scaled)])


def mean_squares(values: Array) -> Array:
    """Return the mean square of each column."""
    return np.asarray(np.einsum("ij,ij->j", values, values) / len(values))
