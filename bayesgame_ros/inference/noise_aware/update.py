"""The default update, from a window that has closed to each player's posterior.

Each step is a compiled function, and its docstring has its equation. The classes below only bind
those functions to their arrays, under the same names, since that makes a call much quicker.
"""

from collections.abc import Callable

import numpy as np

from bayesgame_ros._jit import bind
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.noise_aware.cost.inversion import invert_policies, weigh_points
from bayesgame_ros.inference.noise_aware.cost.sensitivity import linearise_cost
from bayesgame_ros.inference.noise_aware.intake import add_window
from bayesgame_ros.inference.noise_aware.policy.averaging.average import average_models
from bayesgame_ros.inference.noise_aware.policy.fit import fit_policy, marginalise_habits
from bayesgame_ros.inference.noise_aware.policy.moments import orthonormalise_instruments
from bayesgame_ros.inference.noise_aware.policy.prewhitening import (
    fit_noise_model,
    learn_prewhitening,
)
from bayesgame_ros.inference.noise_aware.state import State
from bayesgame_ros.inference.noise_aware.windowing.instruments import is_probed
from bayesgame_ros.inference.noise_aware.windowing.recent import remember_window
from bayesgame_ros.inference.noise_aware.windowing.rest import is_at_rest

NOT_SOLVED, SOLVED, NO_MODE_FOUND = range(3)
"""The outcomes of an update. Where no mode is found, a posterior is that of the solve before."""


def update_posteriors(steps: "Steps", hurried: bool = False) -> int:
    """Learn from the window that has just closed, and return the outcome.

    First learn each player's policy u = θᵀ ψ(e) + habits, in a way that sensor noise does not bias.
    Then ask which costs make those policies optimal. A `hurried` update only adds the window.
    """
    steps.remember_window()  # Features ψ(e), their lags, and the instruments z.
    if steps.is_at_rest():
        return NOT_SOLVED
    influences = [player.add_window() for player in steps.players]  # Moments, while they act.
    if not steps.schedule.solve_is_due(max(influences), hurried):
        return NOT_SOLVED

    model_averaging_is_due = steps.schedule.model_averaging_is_due()
    for player in steps.players:
        player.orthonormalise_instruments()  # GMM's weighting matrix.
        if model_averaging_is_due:
            player.learn_prewhitening()  # An AR(2) filter against slow noise.
            player.linearise_cost()  # Which policies would imply a valid cost.
            player.average_models()  # Bayesian model averaging over the delay and the habits.
        player.fit_policy()  # GMM under the most probable model.
    steps.marginalise_habits()  # One Gaussian over each policy's gains θ.

    steps.weigh_points()  # Where the data reach, among the collocation points.
    found = [invert() for invert in steps.acting_inversions()]  # Laplace on the HJB conditions.
    return SOLVED if all(found) else NO_MODE_FOUND


class Steps:
    """The steps that concern all players, bound to the arrays of a `State`."""

    def __init__(self, state: State) -> None:
        game = state.game
        self._state = state
        self.schedule = state.schedule
        self.remember_window = bind(
            remember_window,
            game.layout(),
            game.acts_on == "state",
            state.features.feature_map,
            state.window_signals,
            state.window.clock,
            state.recent,
        )
        error = state.window_signals.raw_features
        self.is_at_rest = bind(is_at_rest, state.rest, error, state.window.clock)
        self.players = [PlayerSteps(state, index) for index in range(len(state.learners))]
        """Where the model error is kept, it is regressed too, as one more player with no cost."""
        self._marginalise_habits = [
            bind(
                marginalise_habits,
                learner.regression.estimate,
                learner.regression.assumed.shape.first_response,
                state.policies,
            )
            for learner in state.learners
        ]
        self.weigh_points = _do_nothing  # Exact conditions hold at all points alike.
        if not game.is_lq:
            at_points = state.features.at_points
            self.weigh_points = bind(weigh_points, at_points, state.policies, state.point_weights)
        self._invert_policies = [
            bind(invert_policies, conditions, state.policies, state.point_weights, cost)
            for conditions, cost in zip(state.conditions, state.costs)
        ]
        self._apply_prior_of_habits()

    def marginalise_habits(self) -> None:
        """Gather all players' gains, and give them to the averager for its noise levels."""
        for marginalise in self._marginalise_habits:
            marginalise()
        state = self._state
        np.dot(state.policies.mean, state.features.feature_map, out=state.feedback_gain)

    def acting_inversions(self) -> list[Callable[[], bool]]:
        """Return `invert_policies` for each player who acts.

        The gains of one who has let go answered the others' policies as they were then. Against a
        robot that has since taken over, they would imply a cost that nobody had.
        """
        return [
            invert
            for invert, learner in zip(self._invert_policies, self._state.learners)
            if not learner.activity.verdict["is_away"][0]
        ]

    def _apply_prior_of_habits(self) -> None:
        """Average the models without data, which gives each habit its prior probability."""
        for player in self.players:
            player.orthonormalise_instruments()
            player.learn_prewhitening()
            player.linearise_cost()
            player.average_models()
            player.fit_policy()
        for marginalise in self._marginalise_habits:
            marginalise()


class PlayerSteps:
    """The steps of one regression: that of a player's inputs, or that of the model error."""

    def __init__(self, state: State, index: int) -> None:
        self._learner = state.learners[index]
        regression = self._learner.regression
        linearised = state.linearised_costs[index]
        critical_j = levels.chi_square(levels.WIDENING, len(regression.orthonormal.rows))
        self.add_window = bind(add_window, self._learner)
        self.orthonormalise_instruments = bind(
            orthonormalise_instruments, regression.moments, regression.orthonormal
        )
        self.fit_policy = bind(fit_policy, regression)
        self._fit_noise_model = bind(fit_noise_model, regression)
        self._average_models = bind(
            average_models, regression, linearised, critical_j, then=(True,)
        )
        self.linearise_cost = _do_nothing  # The model error has no cost.
        if index < len(state.costs):
            self.linearise_cost = bind(
                linearise_cost,
                state.conditions[index],
                state.policies,
                state.point_weights,
                state.costs[index],
                linearised,
            )

    def learn_prewhitening(self) -> None:
        learn_prewhitening(self._learner.regression, self.fit_policy, self._fit_noise_model)

    def average_models(self) -> None:
        products = self._learner.regression.moments.instrument_products
        self._average_models(is_probed(self._learner.recent.exogenous, products))


def _do_nothing() -> None:
    pass
