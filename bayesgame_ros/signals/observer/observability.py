"""Says how well the measured states show the unmeasured ones."""

from collections.abc import Collection

import numpy as np
from scipy import linalg

from bayesgame_ros.game.kinematics import find_rates
from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import Array

_TIME_STEPS = 8  # The Gramian is integrated by the midpoint rule with so many steps.
_OPERATING_POINTS = 8  # A nonlinear plant is linearised at so many points of its domain.
_DIFFERENCE_STEP = 1e-6  # The step of the finite differences, as a share of the domain.
_LEAST_EIGENVALUE = 1e-3  # Each state's effect must differ from the others' by this share.


def observability_gramian(game: Game, unmeasured: Collection[int], horizon: float) -> Array:
    """Return W = ∫ exp(Aᵀt) CᵀC exp(At) dt from zero to `horizon`: (states, states).

    C picks the measured states, each in units of its domain. W is averaged over the Jacobians A of
    the drift at several operating points.
    """
    widths = np.ptp(game.domain, axis=1)
    is_measured = ~np.isin(np.arange(game.states), list(unmeasured))
    output = np.diag(np.where(is_measured, 1 / widths, 0.0))
    times = (np.arange(_TIME_STEPS) + 0.5) / _TIME_STEPS * horizon
    steps = _DIFFERENCE_STEP * widths
    jacobians = [_drift_jacobian(game, point, steps) for point in game.points[:_OPERATING_POINTS]]
    responses = np.array([output @ linalg.expm(a * time) for a in jacobians for time in times])
    return np.asarray(np.einsum("kij,kil->jl", responses, responses) * horizon / len(responses))


def is_observable(gramian: Array) -> bool:
    """Return whether the Gramian, scaled to a unit diagonal, is clearly positive definite."""
    scales = np.sqrt(np.diag(gramian))
    if not scales.all():
        return False
    smallest = np.linalg.eigvalsh(gramian / np.outer(scales, scales))[0]
    return bool(smallest > _LEAST_EIGENVALUE)


def model_dependent_states(game: Game, unmeasured: Collection[int]) -> list[int]:
    """Return the unmeasured states that are not the rate of a measured one.

    Kinematics alone gives a rate. The estimate of any other state rests on the model.
    """
    rates = {rate for position, rate in find_rates(game).items() if position not in unmeasured}
    return sorted(set(unmeasured) - rates)


def _drift_jacobian(game: Game, state: Array, steps: Array) -> Array:
    """Return ∂f/∂x at one state, by forward differences: (states, states)."""
    drifts, _ = game.drift_and_input(np.vstack([state, state + np.diag(steps)]))
    return np.asarray((drifts[1:] - drifts[0]).T / steps)
