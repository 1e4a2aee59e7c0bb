"""Keeps the recent forecasts with the real paths that followed, and tabulates their errors.

The signals here are those of `Forecast.curves`: the states, the inputs and the tracking errors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesgame_ros.forecast.result import BAND_SIGMAS, Curves, Forecast
from bayesgame_ros.numerics import Array

_MISSES_REMEMBERED = 5  # Forecasts fade over 5 / ε of them, among which five should have missed.
_TIME_CONSTANTS_KEPT = 1.5  # Older forecasts would add more work than knowledge.
_MOST_VALUES = 500_000  # This bounds the work and the checkpoint of a large game.
_FEWEST_RECORDS = 20  # Even a large game needs so many for a quantile at 95%.

_STORED_NAMES = ("mean", "variance", "gap", "path")  # A checkpoint's names for a record's fields.


class ForecastRecord(NamedTuple):
    """One forecast before its correction, and what came of it. Each array is (times, signals)."""

    mean: Array
    variance: Array
    """Both are those of the rollouts."""
    disagreement: Array
    """The VARX forecast less the rollouts' mean, or zero where there is none."""
    real_path: Array
    """What happened. It is NaN where that is not known, or not yet."""


class ErrorTable(NamedTuple):
    """The archived forecasts, oldest first, and then the present one as the last row.

    The large arrays are (forecasts, times, signals). They are working space, which the steps of
    correction and calibration update in place.
    """

    mean: Array
    """That of the rollouts."""
    error: Array
    """The real path less the forecast's mean, or zero where that is not known."""
    weight: Array
    """The weight of each error in a fit. It falls with age, and is zero where there is no error."""
    variance: Array
    disagreement: Array
    observed_share: Array
    """(past forecasts,): how much of each one's horizon has been observed."""
    relevance: Array
    """(past forecasts,): that share times a weight that falls with age, from 1 for the newest."""


def new_record(forecast: Forecast, varx_mean: Array | None) -> ForecastRecord:
    """Return the record of a forecast. `varx_mean` is (times, tracking errors + inputs)."""
    curves = Curves(*forecast.curves)
    states = len(forecast.reference)
    disagreement = np.zeros(curves.mean.shape)
    if varx_mean is not None:
        errors = varx_mean[:, :states]
        inputs = varx_mean[:, states:]
        disagreement[:, states:] = np.hstack([inputs, errors]) - curves.mean[:, states:]
        disagreement[:, :states] = disagreement[:, -states:]  # Both share one reference.
        disagreement[0] = 0.0  # The present is known, and needs no correction.
    return ForecastRecord(
        mean=curves.mean,
        variance=((curves.upper - curves.lower) / (2 * BAND_SIGMAS)) ** 2,
        disagreement=disagreement,
        real_path=np.full(curves.mean.shape, np.nan),
    )


def flatten(array: Array) -> Array:
    """Return a view for compiled loops: (forecasts, times, signals) -> (forecasts, entries)."""
    return array.reshape(len(array), -1)


class ForecastArchive:
    """The records of the recent forecasts, which must all have one shape."""

    def __init__(self) -> None:
        self._records: list[ForecastRecord] = []
        self._added = 0
        self._workspace = np.empty((len(ForecastRecord._fields) + 1, 0))
        """It has room for each field of the records, and then for the weights."""

    @property
    def is_empty(self) -> bool:
        return not self._records

    def add(self, record: ForecastRecord, epsilon: float) -> None:
        """Keep a record, whose real path may still be filled in, and drop the oldest ones."""
        wanted = round(_TIME_CONSTANTS_KEPT * _time_constant(epsilon))
        capacity = max(min(wanted, _MOST_VALUES // record.mean.size), _FEWEST_RECORDS)
        self._added += 1
        # The first third of all forecasts is dropped, since it was made with far less knowledge.
        mature = self._added - self._added // 3
        self._records = [*self._records, record][-min(capacity, mature) :]

    def tabulate_errors(self, present: ForecastRecord, epsilon: float) -> ErrorTable:
        """Return the errors of the archived forecasts, with the weights exp(-age · ε / 5).

        The age counts forecasts. The table is valid until the next call.
        """
        stacked = self._stack([*self._records, present])
        ages = np.arange(len(self._records), -1, -1)
        age_weights = np.exp(-ages / _time_constant(epsilon))
        is_unknown = np.isnan(stacked.real_path)
        observed_share = np.mean(~is_unknown[:-1, :, 0], axis=1)

        # The errors take the place of the paths.
        error = np.subtract(stacked.real_path, stacked.mean, out=stacked.real_path)
        np.copyto(error, 0.0, where=is_unknown)
        weight = self._workspace[-1, : len(ages)]
        np.multiply(~is_unknown, age_weights[:, None, None], out=weight)
        return ErrorTable(
            mean=stacked.mean,
            error=error,
            weight=weight,
            variance=stacked.variance,
            disagreement=stacked.disagreement,
            observed_share=observed_share,
            relevance=age_weights[1:] * observed_share,
        )

    def memory(self) -> dict[str, np.ndarray]:
        """Return all that is kept, under its names in a checkpoint."""
        memory = {name: np.zeros((0, 0, 0)) for name in _STORED_NAMES}
        for name, arrays in zip(_STORED_NAMES, zip(*self._records)):
            memory[name] = np.array(arrays)
        return memory | {"made": np.array(self._added)}

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        """Go on from the `memory` of another archive."""
        fields = [memory[name] for name in _STORED_NAMES]
        self._records = [ForecastRecord(*arrays) for arrays in zip(*fields)]
        self._added = int(memory["made"])

    def _stack(self, records: list[ForecastRecord]) -> ForecastRecord:
        """Return copies of the records' fields as (forecasts, times, signals) arrays.

        They lie in a workspace that is kept, since fresh memory of this size is slow to get.
        """
        times, signals = records[0].mean.shape
        fields, capacity = self._workspace.shape[:2]
        if capacity < len(records):
            self._workspace = np.empty((fields, 2 * len(records), times, signals))
        stacked = self._workspace[:-1, : len(records)]
        for target, arrays in zip(stacked, zip(*records)):
            np.concatenate(arrays, out=target.reshape(-1, signals))
        return ForecastRecord(*stacked)


def _time_constant(epsilon: float) -> float:
    """Return the number of forecasts over which the weight of one falls to 1/e."""
    return _MISSES_REMEMBERED / epsilon
