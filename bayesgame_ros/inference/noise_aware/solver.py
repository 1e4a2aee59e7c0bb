"""Learns what each player does from closed windows, and inverts that for the costs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayesgame_ros._jit import bind
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.habits import LONGEST_DELAY, Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.method import Misfit
from bayesgame_ros.inference.motion import Motion
from bayesgame_ros.inference.noise_aware.cost.equations import new_equations
from bayesgame_ros.inference.noise_aware.cost.inversion import (
    Policies,
    find_trust,
    invert,
    new_policies,
    new_solution,
)
from bayesgame_ros.inference.noise_aware.cost.validity import Validity, new_validity, renew_validity
from bayesgame_ros.inference.noise_aware.diagnostics import findings
from bayesgame_ros.inference.noise_aware.policy.behaviour import Assumptions, export_policies, refit
from bayesgame_ros.inference.noise_aware.policy.colour import learn_colour, relearn_colour
from bayesgame_ros.inference.noise_aware.policy.habits import weigh_habits
from bayesgame_ros.inference.noise_aware.policy.learner import Learner, add_window, new_learner
from bayesgame_ros.inference.noise_aware.policy.moments import RowShape, project
from bayesgame_ros.inference.noise_aware.policy.regression import STENCIL, Regression
from bayesgame_ros.inference.noise_aware.stored import name_learner, name_past, name_solution
from bayesgame_ros.inference.noise_aware.windowing.features import Features
from bayesgame_ros.inference.noise_aware.windowing.past import (
    LAGS,
    count_instruments,
    is_probed,
    new_past,
    remember,
)
from bayesgame_ros.inference.noise_aware.windowing.rest import new_rest, rests
from bayesgame_ros.inference.noise_aware.windowing.windows import Windows, last_window
from bayesgame_ros.inference.posterior import HabitEstimates, Noise
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array, Indices, records

_BUDGET = 1.2e8  # Multiplications in one Gauss-Newton step, over all players, per window.
# A solve is put off while the windows since the last may move no policy by this many squared
# deviations, but not for so many windows.
_NEWS, _LONGEST_WAIT = 0.25, 5
_LONGEST_ROW = 1200  # Features times windows. A player's moments take 24 bytes times its square.
# Habits are weighed anew when the windows have grown by this share, but not before so many
# windows, nor after so many solves.
_GROWTH, _FEWEST_WINDOWS, _MOST_SOLVES = 1 / 2, 6, 30
_EVIDENCE = 40  # Windows before the fit is judged.
_COARSE = 0.25  # Bases that miss the equations by more than this do not describe the player.
_MOTION = Habits(delay=0, feedforward=0)  # What the model misses of it may have an offset.

Group = tuple[str, slice, Habits]
"""A player's name, its places among the outputs, and its given habits."""


class _Steps(NamedTuple):
    """The compiled steps, bound to one player's arrays."""

    add_window: Callable[[], float]
    project: Callable[[], None]
    refit: Callable[[], None]
    learn_colour: Callable[[], None]
    weigh_habits: Callable[[bool], None]
    export: Callable[[], None]
    noise_levels: Callable[[Array, Array, Array], None]
    raw_regression: Callable[[int, float], Regression]

    @classmethod
    def of(cls, learner: Learner, validity: Validity, policies: Policies) -> "_Steps":
        evidence, shape = learner.evidence, learner.evidence.assumed.shape
        critical = levels.chi_square(levels.WIDENING, count_instruments(learner.past))
        return cls(
            bind(add_window, learner),
            bind(project, evidence.moments, shape.features, evidence.projection),
            bind(refit, evidence),
            bind(learn_colour, evidence),
            bind(weigh_habits, evidence, validity, critical, then=(True,)),
            bind(export_policies, evidence.behaviour, shape.first_output, policies),
            bind(findings.noise_levels, evidence, then=(np.zeros(shape.outputs),) * 3),
            bind(findings.raw_regression, evidence, then=(0, 0.0)),
        )


def output_groups(game: Game, motion: Motion, habits: Mapping[str, Habits]) -> list[Group]:
    groups = [(role.name, role.inputs, habits.get(role.name, Habits())) for role in game.roles]
    if motion.settings["keeps_d"][0]:
        groups.append(("", slice(game.inputs, game.inputs + game.states), _MOTION))
    return groups


class Solver:
    """Of `windows` it reads only what a closed window leaves there, and it writes the `policy`."""

    def __init__(
        self,
        game: Game,
        priors: Sequence[Prior],
        features: Features,
        groups: Sequence[Group],
        windows: Windows,
        hidden: Indices,
        forgetting_time: float,
    ) -> None:
        self._game, self._features, self._windows = game, features, windows
        assumed = [_assume(features, windows.length, hidden, *group) for group in groups]
        count, outputs, closed = len(features.projection), groups[-1][1].stop, last_window(windows)
        self._past = past = new_past(closed, max(each.shape.depth for each in assumed), count)
        self._rest, self._schedule = new_rest(game.states), records("learned solved weighed")
        self._learners = [
            new_learner(each, features.prior_mean[rows], windows, past, forgetting_time)
            for each, (_, rows, _) in zip(assumed, groups)
        ]
        self._policies = policies = new_policies(
            features.prior_mean, features.prior_std, len(features.at_points)
        )
        equations = [
            new_equations(game, role, prior, features.at_points, outputs)
            for role, prior in zip(game.roles, priors)
        ]
        self._solutions = [new_solution(prior, policies.mean, game.is_lq) for prior in priors]
        validities = [
            new_validity(len(equations[i].positive) if name else 0, rows.stop - rows.start, count)
            for i, (name, rows, _) in enumerate(groups)
        ]
        rows = len(game.nested_points) * (2 if game.is_lq else 1 + game.inputs)
        work = sum(rows * (policies.mean.size + role.size) ** 2 for role in game.roles)
        self._windows_per_solve = math.ceil(work / _BUDGET)

        on_state = game.acts_on == "state"
        self._remember = bind(
            remember, game.layout(), on_state, features.projection, closed, windows.clock, past
        )
        self._rests = bind(rests, self._rest, closed.candidates, then=(0.0,))
        self._steps = [_Steps.of(*each, policies) for each in zip(self._learners, validities)]
        solved = list(zip(equations, [policies] * len(priors), self._solutions))
        self._invert = [bind(invert, *each) for each in solved]
        self._renew_validity = [
            bind(renew_validity, *each, validity) for each, validity in zip(solved, validities)
        ]
        self._learn_policies(weigh=True)  # The habits' prior.
        # `fit` does this only after some seconds of data, and must not wait for the compiler then.
        findings.departures(self._learners[0], self._steps[0].raw_regression, probed=True)

    def learn(self, hurried: bool = False) -> bool | None:
        """Take in the window that has closed, and solve if that is due and it is not `hurried`.

        None without a solve; else whether every player's succeeded.
        """
        self._remember()
        if self._rests(self._period):
            return None
        news = max([player.add_window() for player in self._steps])
        learned, solved, weighed = self._schedule.item()
        waited = learned + 1 - solved
        due = waited >= self._windows_per_solve and not hurried
        due = due and (waited * news >= _NEWS or waited >= _LONGEST_WAIT)
        self._schedule[0] = learned + 1, learned + 1 if due else solved, weighed
        if not due:
            return None
        self._learn_policies(weigh=self._weighing_is_due())
        return self._invert_policies()

    def _weighing_is_due(self) -> bool:
        learned, _, weighed = self._schedule.item()
        wait = min(max(_GROWTH * weighed, _FEWEST_WINDOWS), _MOST_SOLVES * self._windows_per_solve)
        due = learned - weighed >= wait
        if due:
            self._schedule["weighed"] = learned
        return bool(due)

    def _learn_policies(self, weigh: bool) -> None:
        for renew in self._renew_validity if weigh else ():
            renew()
        for learner, player in zip(self._learners, self._steps):
            player.project()
            if weigh:
                relearn_colour(learner.evidence, player.refit, player.learn_colour)
                player.weigh_habits(is_probed(self._past, learner.evidence.moments.products))
            player.refit()
            player.export()

    def _invert_policies(self) -> bool:
        np.dot(self._policies.mean, self._features.projection, out=self._windows.policy)
        if not self._game.is_lq:  # Bases that approximate say little where there are no data.
            find_trust(self._features.at_points, self._policies)
        found = [step() for step in self._invert]
        return all(found)

    @property
    def _period(self) -> float:
        return float(self._windows.clock["period"][0])

    def gaussian(self, player: int) -> tuple[Array, Array]:
        solution = self._solutions[player]
        return solution.mean.copy(), solution.covariance.copy()

    def habits(self, player: int) -> HabitEstimates:
        return findings.habit_estimates(self._learners[player])

    def noise(self) -> Noise:
        n, m, windows = self._game.states, self._game.inputs, self._windows
        sensors, variance = windows.screen.noise_std, windows.output_variance[:m].copy()
        slow = np.empty(m)
        for role, player in zip(self._game.roles, self._steps):
            player.noise_levels(*(each[role.inputs] for each in (sensors[n:], variance, slow)))
        return Noise(sensors[:n].copy(), np.sqrt(variance), slow * self._period)

    def fit(self, player: int) -> Misfit:
        if self._rest.clock["windows"][0] < _EVIDENCE:
            return Misfit()
        fit = self._solutions[player].fit[0]
        bent = fit["distance"] if fit["surprise"] > 1 else 0.0
        missed = min(fit["miss"], 1.0) if fit["miss"] > _COARSE else 0.0
        learner = self._learners[player]
        probed = is_probed(self._past, learner.evidence.moments.products)
        found = findings.departures(learner, self._steps[player].raw_regression, probed)
        skipped = learner.tally["skipped"][0] / max(self._schedule["learned"][0], _EVIDENCE)
        return found._replace(suboptimal=float(max(bent, missed)), skipped=float(skipped))

    def memory(self) -> dict[str, np.ndarray]:
        named = name_past(self._windows.policy, self._past, self._rest, self._schedule)
        for i, learner in enumerate(self._learners):
            named |= name_learner(f"behaviour.{i}", learner, self._policies)
        for i, solution in enumerate(self._solutions):
            named |= name_solution(f"cost.{i}", solution)
        return named | {"collocation.trust": self._policies.trust}


def _assume(
    features: Features, window: float, hidden: Indices, name: str, rows: slice, habits: Habits
) -> Assumptions:
    count, outputs = len(features.projection), rows.stop - rows.start
    given = habits.arrays(name, outputs)
    delay = float(given.delay)
    longest = LONGEST_DELAY if math.isnan(delay) else delay
    wanted = max(math.ceil(longest / window - 1e-9), STENCIL - 1) if longest else 0
    reach = min(wanted, max(_LONGEST_ROW // count - LAGS, 1))
    if reach * window < delay - 1e-9:
        raise InputError(
            f"players.{name}.delay: this game remembers only {reach * window:.3g} s; "
            "raise estimator.window, or choose smaller bases"
        )
    return Assumptions(
        RowShape(reach + LAGS, count, outputs, rows.start),
        delay,
        given.of("feedforward").copy(),
        given.of("offset").copy(),
        given.limits,
        rows.start in hidden,
        features.prior_std[rows] ** -2,
        features.least_variance[rows],
    )
