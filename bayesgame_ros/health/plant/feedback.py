"""Tests a hypothesis against the players' feedback laws.

The plant's equation cannot tell a sensor that is early from a plant that is late, nor a tool's
weight from the plant's own. But no player acts on an error before it arises, or pushes in
proportion to the angle itself. So each input is regressed on the delayed error,

    u(t) = K e(t - delay) + feedforward · need(t) + offset,    delay ≥ 0,

with the past of the reference and of the disturbances as instruments, which no noise reaches.
Without such signals nothing can be tested, and nothing is rejected.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesgame_ros.game.habits import LONGEST_DELAY
from bayesgame_ros.health.plant.model import Hypothesis
from bayesgame_ros.health.plant.repair import Evidence
from bayesgame_ros.inference import levels
from bayesgame_ros.numerics import Array

_INSTRUMENT_LAGS = (-3, -1, 0, 1, 2, 4, 6, 9, 12, 16, 20)  # In blocks.
_SMALLEST_DIRECTION = 1e-3  # Of the instruments' largest singular value. Less is rounding.
_BLOCKS_PER_INSTRUMENT = 5  # With fewer, the instruments would explain the noise too.
_EDGE_BLOCKS = 4  # A signal that is retimed is extrapolated this near to a gap.
_SPARE_INSTRUMENTS = 4  # So many beyond the regressors are needed for a test.
_DRIVEN_SHARE = 0.2  # Of the blocks. A goal that steps changes in fewer.
_ROUNDING = 1e-9
_DELAYS = np.arange(0, LONGEST_DELAY, 0.005)

_CRITICAL_VALUE = levels.critical_chi_square(levels.FINDING, 1)
_MODEL_ERROR = 2.0  # A player fits no law exactly. A rejection must add this multiple of that.
_SMALLEST_MISFIT = 1e-4  # Block means are no better than this.


class _Misfit(NamedTuple):
    """How badly one player's law fits, in shares of the input that the instruments explain."""

    share: float
    by_chance: float
    """The share that noise leaves for each spare instrument."""
    spare_instruments: int

    def is_worse_than(self, other: "_Misfit") -> bool:
        model_error = other.share - other.spare_instruments * other.by_chance
        least = max(_CRITICAL_VALUE * other.by_chance, _MODEL_ERROR * model_error, _SMALLEST_MISFIT)
        return self.share - other.share > least


class FeedbackLaws:
    """Compares hypotheses by how well each measured player's input is a causal feedback."""

    def __init__(self, evidence: Evidence) -> None:
        self._residual = evidence.residual
        self._players = evidence.sources.by_player()

    def players_against(self, hypothesis: Hypothesis, other: Hypothesis) -> list[str]:
        """Return the players whose law fits significantly worse under `hypothesis`."""
        if hypothesis.rows is other.rows or not self._is_testable:
            return []
        return [
            name
            for name, slots in self._players.items()
            if self._misfit(hypothesis, slots).is_worse_than(self._misfit(other, slots))
        ]

    def deviance_of_lead(self, hypothesis: Hypothesis, slots: list[int], seconds: float) -> float:
        """Return the χ² against a lead of so many seconds, of the players with these inputs."""
        if not self._is_testable:
            return 0.0
        deviance = 0.0
        for own in self._players.values():
            if not set(own).isdisjoint(slots):
                causal = self._misfit(hypothesis, own)
                leading = self._misfit(hypothesis, own, np.array([-seconds]))
                overdispersed = max(causal.by_chance, causal.share / causal.spare_instruments)
                deviance += (leading.share - causal.share) / overdispersed
        return deviance

    @property
    def is_driven(self) -> bool:
        """Whether a reference or a disturbance keeps moving, rather than only stepping."""
        changes = np.abs(np.diff(self._exogenous, axis=0)) > _SMALLEST_DIRECTION
        return bool(changes.any(axis=1).mean() > _DRIVEN_SHARE)

    @cached_property
    def _exogenous(self) -> Array:
        """The references and the disturbances that vary, each over its deviation."""
        signals = self._residual.model.layout.split(self._residual.given.rows)
        exogenous = np.hstack([signals.reference, signals.disturbances])
        varying = exogenous[:, exogenous.std(axis=0) > _ROUNDING * np.abs(exogenous[0])]
        return np.asarray(varying / varying.std(axis=0))

    @cached_property
    def _instruments(self) -> Array:
        """An orthonormal basis of the instruments, without their means: (instruments, blocks)."""
        series = self._residual.series
        lagged = np.hstack([series.earlier(self._exogenous, lag) for lag in _INSTRUMENT_LAGS])
        is_used = series.is_interior(_EDGE_BLOCKS)[:, None]
        means = (is_used * lagged).sum(axis=0) / max(is_used.sum(), 1)
        basis, sizes, _ = np.linalg.svd(is_used * (lagged - means), full_matrices=False)
        count = np.count_nonzero(sizes > _SMALLEST_DIRECTION * sizes.max(initial=0.0))
        return np.asarray(basis[:, : min(count, len(basis) // _BLOCKS_PER_INSTRUMENT)].T)

    @property
    def _is_testable(self) -> bool:
        game = self._residual.model.game
        return len(self._instruments) >= game.states + game.inputs + _SPARE_INSTRUMENTS

    def _misfit(self, hypothesis: Hypothesis, slots: list[int], delays: Array = _DELAYS) -> _Misfit:
        """Return the misfit of the player with these inputs, at the delay that fits best."""
        series = self._residual.series
        instruments = self._instruments
        inputs = hypothesis.rows[:, slots]
        errors = self._residual.model.errors(hypothesis)
        needs = self._needs(hypothesis, slots)
        target = instruments @ inputs

        def fit_at(delay: float) -> tuple[float, Array]:
            regressors = np.hstack([series.delayed(errors, delay), needs])
            projected = instruments @ regressors
            coefficients = np.linalg.lstsq(projected, target, rcond=None)[0]
            left = float(((target - projected @ coefficients) ** 2).sum())
            return left, inputs - regressors @ coefficients

        # The misfit is smooth in the delay, so a coarse grid finds where to look closely.
        coarse = min(delays[::10], key=lambda delay: fit_at(delay)[0])
        nearby = delays[np.abs(delays - coarse) < 0.03]
        left, noise = min(map(fit_at, nearby), key=lambda fit: fit[0])

        # The instruments are slow, so it is the variance of the noise's slow part that counts.
        slow_noise = (noise + series.earlier(noise, 1)) / np.sqrt(2)
        explained = float((target**2).sum())
        return _Misfit(
            share=left / explained,
            by_chance=float(slow_noise.var(axis=0).sum()) / explained,
            spare_instruments=len(instruments) - errors.shape[1] - len(slots),
        )

    def _needs(self, hypothesis: Hypothesis, slots: list[int]) -> Array:
        """Return the inputs with which this player alone would stay on the reference."""
        model = self._residual.model
        reference = hypothesis.rows[:, model.layout.reference]
        rows = np.zeros(hypothesis.rows.shape)
        rows[:, model.layout.state] = reference
        rows[:, model.layout.reference] = reference
        on_reference = model.as_given(rows)
        missing = self._residual.series.slope(reference) - model.state_derivative(on_reference)
        columns = [model.column_of(slot) for slot in slots]
        gains = np.nan_to_num(model.input_matrix(on_reference)[..., columns]).mean(axis=0)
        return np.asarray(np.nan_to_num(missing) @ np.linalg.pinv(gains).T)
