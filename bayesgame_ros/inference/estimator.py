"""The estimator: samples in, one posterior per player out."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.findings import Finding
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import Game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.checks.players import check_players
from bayesgame_ros.inference.conjugate import ConjugateUpdate
from bayesgame_ros.inference.method import CHANGED, Method
from bayesgame_ros.inference.migration import from_format_1, is_format_1
from bayesgame_ros.inference.motion import NOT_FINITE, OUTSIDE, new_motion
from bayesgame_ros.inference.noise_aware.noise_aware import NoiseAware
from bayesgame_ros.inference.posterior import HabitEstimates, Noise, Posterior, Snapshot
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import NANOSECONDS, Array, frozen, is_positive_definite


class OutsideDomainWarning(UserWarning):
    """A state lies where a basis does not describe the value function or the cost."""


@dataclass(frozen=True)
class EstimatorOptions:
    """The `estimator` section of a game file; docs/game-file.md explains each option."""

    method: str = "noise_aware"
    derivative: str = "model"
    window: float = 0.05
    forgetting_time: float | None = None
    smoothing: float = 0.02
    unmeasured: Sequence[str] = ()
    """The players whose input no sensor measures."""
    noise: Mapping[str, Array] = field(default_factory=dict)
    """For the paper's update, each player's Σ over its 1 + inputs rows. Default: the identity."""
    habits: Mapping[str, Habits] = field(default_factory=dict)
    """What is known of each player's habits. The rest is left to the evidence."""


class Solved(NamedTuple):
    """The result of the last solve, with the count and the stamp of the newest sample in it."""

    posteriors: tuple[Posterior, ...]
    samples: int
    stamp: int


class Memory(NamedTuple):
    """A copy of an estimator's state, for a checkpoint."""

    samples: int
    stamp: int
    posteriors: tuple[Posterior, ...]
    arrays: dict[str, np.ndarray]


class Estimator:
    """Not thread-safe; what `posteriors` and `snapshot` return is."""

    _noise_aware = NoiseAware

    def __init__(
        self, game: Game, priors: Sequence[Prior], options: EstimatorOptions | None = None
    ) -> None:
        self.game, self.priors, self.options = game, tuple(priors), options or EstimatorOptions()
        check_options(game, self.options)
        _check_priors(game, self.priors)
        self._hidden = [role.name in self.options.unmeasured for role in game.roles]
        self._limits = input_limits(game, self.options)
        self._needs_derivative = self.options.derivative == "measured"
        self._solved: Solved | None = None
        self._solved_at = 0, 0
        self.last: Sample | None = None
        self.samples = self.stamp = self._outside = 0
        self.dropped: Counter[str] = Counter()
        self._build()
        self._unlearned = self.memory()
        self._warm_up()
        self.reset()

    def reset(self) -> None:
        """Return to the prior."""
        self.restore(self._unlearned)
        self.dropped.clear()

    def update(self, sample: Sample) -> bool:
        """Learn from a sample. A broken one is counted in `dropped`, and changes nothing else."""
        if not self._load(sample):
            self.dropped["wrong length"] += 1
            return False
        status = self._method.update(
            (sample.stamp - self.stamp) / NANOSECONDS if self.samples else math.inf
        )
        if status == NOT_FINITE:
            self.dropped["not finite"] += 1
            return False
        self.samples += 1
        self.stamp, self.last = sample.stamp, sample
        if status >= CHANGED:
            self._changed()
            status -= CHANGED
        if status == OUTSIDE:
            self._outside += 1
            if self._outside == 1:
                warnings.warn(self._domain_warning(), OutsideDomainWarning, stacklevel=2)
        return True

    @property
    def posteriors(self) -> tuple[Posterior, ...]:
        return self._stamped(self.samples, self.stamp)

    @property
    def solved(self) -> Solved:
        """It tells how old the numbers in `posteriors` are."""
        if self._solved is None:
            self._solved = self._read_solution(*self._solved_at)
        return self._solved

    @property
    def habits(self) -> dict[str, HabitEstimates]:
        """By player. The paper's update takes all players to have none."""
        return {role.name: self._method.habits(i) for i, role in enumerate(self.game.roles)}

    @property
    def noise(self) -> Noise:
        return self._method.noise()

    @property
    def spikes(self) -> int:
        """Samples that the noise-aware method left out as spikes."""
        return self._method.spikes if isinstance(self._method, NoiseAware) else 0

    def snapshot(self) -> Snapshot:
        if self.last is None:
            raise InputError("a forecast starts from the newest sample; update the estimator first")
        state, reference = self.last.state, self.last.reference
        sample = self.last._replace(
            state=np.array(state, dtype=float),
            reference=None if reference is None else np.array(reference, dtype=float),
        )
        habits = tuple(self.habits.values())
        return Snapshot(sample, self.posteriors, self.noise, habits, self._limits)

    def findings(self) -> list[Finding]:
        """Return what is wrong with the estimate. A finding without a subject is about everyone."""
        findings = list(self._check_players())
        if self._outside:
            findings.append(Finding("outside_domain", self._domain_warning()))
        return findings

    def warnings(self) -> dict[str, list[str]]:
        """Return the texts of the `findings` that concern each player."""
        findings = self.findings()
        return {
            role.name: [each.text for each in findings if each.subject in (role.name, "")]
            for role in self.game.roles
        }

    def memory(self) -> dict[str, np.ndarray]:
        """A copy of all that has been learned, for `restore`."""
        return self._copy(self._arrays()).arrays

    def freeze(self) -> "Future[Memory]":
        """The same with the posteriors, in the form that a ThreadedEstimator needs."""
        frozen: Future[Memory] = Future()
        frozen.set_result(self._copy(self._arrays())._replace(posteriors=self.posteriors))
        return frozen

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        """Go on from the `memory` of an estimator with the same game and options."""
        if is_format_1(memory):
            memory = from_format_1(memory, self._unlearned)
        for name, array in self._unlearned.items():
            stored = memory.get(name)
            if stored is None or (stored.shape, stored.dtype) != (array.shape, array.dtype):
                raise InputError(f"its part '{name}' does not fit this estimator")
        for name, array in self._arrays().items():
            array[...] = memory[name]
        self.samples, self.stamp, self._outside = memory["counts"].tolist()
        self._solved = self.last = None
        self._solved_at = self.samples, self.stamp

    def close(self) -> None:
        """There is no thread to end."""

    def _changed(self) -> None:
        self._solved, self._solved_at = None, (self.samples, self.stamp)

    def _read_solution(self, samples: int, stamp: int) -> Solved:
        posteriors = []
        for i, role in enumerate(self.game.roles):
            mean, covariance = self._method.gaussian(i)
            mean.setflags(write=False)
            covariance.setflags(write=False)
            posteriors.append(Posterior(role.name, role.names, mean, covariance, samples, stamp))
        return Solved(tuple(posteriors), samples, stamp)

    def _stamped(self, samples: int, stamp: int) -> tuple[Posterior, ...]:
        solved = self.solved
        if solved.samples == samples and solved.stamp == stamp:
            return solved.posteriors
        # Posterior's own constructor would take a tenth of a sample's time.
        make, now = tuple.__new__, (samples, stamp)
        return tuple([make(Posterior, each[:4] + now) for each in solved.posteriors])

    def _check_players(self) -> list[Finding]:
        fits = [self._method.fit(i) for i in range(len(self.priors))]
        return check_players(self.game, self.solved.posteriors, self.priors, fits)

    def _copy(self, arrays: Mapping[str, np.ndarray]) -> Memory:
        counts = np.array([self.samples, self.stamp, self._outside], dtype=np.int64)
        copies = {"counts": counts} | {name: np.array(array) for name, array in arrays.items()}
        return Memory(self.samples, self.stamp, (), copies)

    def _build(self) -> None:
        game, options, n = self.game, self.options, self.game.states
        columns = np.arange(game.inputs)
        hidden = [k for name in options.unmeasured for k in columns[game.role(name).inputs]]
        paper = options.method == "paper"
        self._motion = new_motion(game, options.derivative, hidden, options.smoothing * paper)
        self._method: Method
        if paper:
            noise = [options.noise.get(r.name, np.eye(1 + r.input_size)) for r in game.roles]
            self._method = ConjugateUpdate(game, self.priors, self._motion, noise)
        else:
            memory = options.forgetting_time or math.inf
            self._method = self._noise_aware(
                game, self.priors, self._motion, options.window, memory, options.habits
            )
        self._state, self._reference, inputs, self._derivative, self._disturbances = np.split(
            self._motion.row, np.cumsum([n, n, game.inputs, n])
        )
        self._inputs = [inputs[role.inputs] for role in game.roles]

    def _arrays(self) -> dict[str, np.ndarray]:
        return self._motion.memory() | self._method.memory()

    def _load(self, sample: Sample) -> bool:
        """Copy the sample into the row that compiled code reads. False if a length is wrong."""
        _, state, inputs, reference, derivative, disturbances = sample
        n = self.game.states
        try:
            if len(state) != n or len(inputs) != len(self._inputs):
                return False
            self._state[:] = state
            if reference is not None and len(reference) != n:
                return False
            self._reference[:] = 0.0 if reference is None else reference
            for slot, values, hidden in zip(self._inputs, inputs, self._hidden):
                if not hidden:
                    if values is None or len(values) != len(slot):
                        return False
                    slot[:] = values
            if self._needs_derivative:
                if derivative is None or len(derivative) != n:
                    return False
                self._derivative[:] = derivative
            if len(self._disturbances):
                if disturbances is None or len(disturbances) != len(self._disturbances):
                    return False
                self._disturbances[:] = disturbances
        except (TypeError, ValueError):
            return False
        return True

    def _warm_up(self) -> None:
        """Run all compiled code once, so that the first real sample does not wait for it."""
        state, inputs = self.game.domain[:, 1] / 2, [np.zeros(len(u)) for u in self._inputs]
        for step in range(6):
            stamp = round(step * self.options.window * NANOSECONDS)
            self.update(Sample(stamp, state, inputs, None, state, self._disturbances * 0))
        self._check_players()

    def _domain_warning(self) -> str:
        return (
            f"The tracking error left the domain of the bases, {self.game.domain.tolist()}, in "
            f"{self._outside} sample(s); V and Q mean little out there. Widen the domain."
        )


def check_options(game: Game, options: EstimatorOptions) -> None:
    if options.method not in ("noise_aware", "paper"):
        raise InputError(f"method is '{options.method}'; choose noise_aware or paper")
    if options.derivative not in ("model", "measured", "difference"):
        raise InputError("derivative must be model, measured or difference")
    if options.method == "paper" and options.forgetting_time:
        raise InputError("estimator.forgetting_time needs estimator.method: noise_aware")
    for name, habits in options.habits.items():
        habits.arrays(name, game.role(name).input_size)
        if options.method == "paper" and not habits.plain:
            raise InputError(
                f"players.{name}: habits and limits need estimator.method: noise_aware"
            )


def input_limits(game: Game, options: EstimatorOptions) -> Array:
    """[low, high] of each input."""
    given = ((role, options.habits.get(role.name, Habits())) for role in game.roles)
    return frozen(np.vstack([own.arrays(r.name, r.input_size).limits for r, own in given]))


def _check_priors(game: Game, priors: Sequence[Prior]) -> None:
    if len(priors) != len(game.roles):
        raise InputError(f"{len(game.roles)} players need as many priors, not {len(priors)}")
    for role, prior in zip(game.roles, priors):
        if prior.mean.shape != (role.size,) or prior.covariance.shape != (role.size, role.size):
            raise InputError(f"the prior of '{role.name}' needs {role.size} weights")
        if not is_positive_definite(prior.covariance):
            raise InputError(f"the prior covariance of '{role.name}' is not positive definite")
