"""All arrays that the default update works on, sized for a game and set to its priors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.habits import LONGEST_DELAY, Habits
from bayesgame_ros.game.kinematics import find_driven_positions
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference.noise_aware.cost.conditions import new_conditions
from bayesgame_ros.inference.noise_aware.cost.inversion import new_cost_estimate
from bayesgame_ros.inference.noise_aware.learner import new_learner
from bayesgame_ros.inference.noise_aware.policy.averaging.validity import new_linearised_cost
from bayesgame_ros.inference.noise_aware.policy.estimate import Assumptions, new_policies
from bayesgame_ros.inference.noise_aware.policy.moments import RowShape
from bayesgame_ros.inference.noise_aware.policy.regressors import INTERPOLATION_POINTS
from bayesgame_ros.inference.noise_aware.schedule import Schedule
from bayesgame_ros.inference.noise_aware.windowing.features import Features
from bayesgame_ros.inference.noise_aware.windowing.recent import FILTER_TAPS, new_recent_windows
from bayesgame_ros.inference.noise_aware.windowing.rest import new_rest_detector
from bayesgame_ros.inference.noise_aware.windowing.windows import ClosedWindow, split_signals
from bayesgame_ros.inference.options import EstimatorOptions
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.inference.sampling.preprocessing import Preprocessor
from bayesgame_ros.numerics import Array

_LONGEST_ROW = 1200  # Features times windows. A player's moments take 24 bytes times its square.
_ROUNDING = 1e-9


class ResponseGroup(NamedTuple):
    """Responses that share a delay and a regression: a player's inputs, or the model error."""

    name: str
    responses: slice
    """Their places among all responses."""
    habits: Habits
    is_rebuilt: bool
    """Whether they come from the plant's model, for want of a sensor."""
    may_let_go: bool


def group_responses(
    game: Game, preprocessor: Preprocessor, options: EstimatorOptions
) -> list[ResponseGroup]:
    """Return a group for each player, and then one for the model error if that is kept."""
    groups = [
        ResponseGroup(
            name=role.name,
            responses=role.inputs,
            habits=options.habits.get(role.name, Habits()),
            is_rebuilt=role.inputs.start in preprocessor.unmeasured,
            may_let_go=role.name not in options.always_active,
        )
        for role in game.roles
    ]
    if preprocessor.options.keeps_model_error:
        responses = slice(game.inputs, game.inputs + game.states)
        only_an_offset = Habits(delay=0, feedforward=0, integral=0)
        groups.append(
            ResponseGroup("", responses, only_an_offset, is_rebuilt=False, may_let_go=False)
        )
    return groups


class State:
    """The memory of the update, with a learner for each group and a cost for each player.

    It reads `window`, and it writes the present feedback into `feedback_gain`.
    """

    def __init__(
        self,
        game: Game,
        priors: Sequence[Prior],
        features: Features,
        groups: Sequence[ResponseGroup],
        window: ClosedWindow,
        feedback_gain: Array,
        window_length: float,
        forgetting_time: float,
    ) -> None:
        responses, raw_features = feedback_gain.shape
        feature_count = len(features.feature_map)
        self.game = game
        self.features = features
        self.feedback_gain = feedback_gain

        # The windows
        assumptions = [_assume(group, features, window_length) for group in groups]
        depth = max(assumed.shape.depth for assumed in assumptions)
        self.window = window
        self.window_signals = split_signals(window.mean, raw_features, responses, game.states)
        self.recent = new_recent_windows(
            self.window_signals, depth, feature_count, find_driven_positions(game)
        )
        self.rest = new_rest_detector(game.states)
        self.schedule = Schedule(game, features.prior_mean.size)

        # The policies
        self.learners = [
            new_learner(
                assumed,
                features.prior_mean[group.responses],
                window,
                self.recent,
                forgetting_time,
                group.may_let_go,
            )
            for assumed, group in zip(assumptions, groups)
        ]
        self.policies = new_policies(features.prior_mean, features.prior_std)

        # The costs
        self.conditions = [
            new_conditions(game, role, prior, features.at_points, responses)
            for role, prior in zip(game.roles, priors)
        ]
        self.point_weights = np.ones(len(features.at_points))
        self.costs = [new_cost_estimate(prior, self.policies.mean, game.is_lq) for prior in priors]
        positive_weights = [len(each.positive_weights) for each in self.conditions]
        positive_weights.append(0)  # The model error has no cost.
        self.linearised_costs = [
            new_linearised_cost(weights, assumed.shape.responses, feature_count)
            for weights, assumed in zip(positive_weights, assumptions)
        ]


def _assume(group: ResponseGroup, features: Features, window_length: float) -> Assumptions:
    responses = group.responses.stop - group.responses.start
    feature_count = len(features.feature_map)
    given = group.habits.arrays(group.name, responses)
    delay_windows = _windows_for_delay(group.name, given.delay, window_length, feature_count)
    shape = RowShape(
        depth=delay_windows + FILTER_TAPS,
        features=feature_count,
        responses=responses,
        first_response=group.responses.start,
    )
    return Assumptions(
        shape=shape,
        delay=given.delay,
        given_habits=np.ascontiguousarray(given.coefficients),
        limits=given.limits,
        is_rebuilt=group.is_rebuilt,
        prior_precision=features.prior_std[group.responses] ** -2,
        driven_error=features.driven_error[group.responses],
        typical_size=features.typical_size[group.responses],
        least_variance=features.least_variance[group.responses],
    )


def _windows_for_delay(player: str, delay: float, window_length: float, features: int) -> int:
    """Return how many windows to keep for a delay, which is NaN if it is to be learned."""
    if delay == 0:
        return 0
    longest = LONGEST_DELAY if math.isnan(delay) else delay
    wanted = max(math.ceil(longest / window_length - _ROUNDING), INTERPOLATION_POINTS - 1)
    affordable = max(_LONGEST_ROW // features - FILTER_TAPS, 1)
    windows = min(wanted, affordable)
    if windows * window_length < delay - _ROUNDING:
        raise InputError(
            f"players.{player}.delay: this game remembers only {windows * window_length:.3g} s; "
            "raise estimator.window, or choose smaller bases"
        )
    return windows
