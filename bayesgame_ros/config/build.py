"""A loaded game file."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesgame_ros.config import shapes, simulation_builder
from bayesgame_ros.config.game_builder import (
    build_game,
    given_habits,
    read_priors,
    signal_names,
    solve_priors,
    state_quantities,
)
from bayesgame_ros.config.mapping_builder import build_mapping, check_topic
from bayesgame_ros.config.schema import (
    ForecastSection,
    GameFile,
    PolicySection,
    PriorSection,
    Quantity,
    validate,
)
from bayesgame_ros.config.yaml_reader import parse_yaml, read_yaml
from bayesgame_ros.engine import Engine
from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster, ForecastOptions, count_rollouts
from bayesgame_ros.forecast.plan import find_rates
from bayesgame_ros.game.equilibrium import Equilibrium, solve_game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.game.simulation import simulate
from bayesgame_ros.inference.estimator import Estimator, EstimatorOptions, check_options
from bayesgame_ros.inference.priors import Belief, Prior
from bayesgame_ros.inference.threaded import ThreadedEstimator
from bayesgame_ros.io.messages.paths import parse_path
from bayesgame_ros.io.messages.plans import PlanReader
from bayesgame_ros.signals.mapping import Channel
from bayesgame_ros.support.resources import find_game_file

if TYPE_CHECKING:
    from bayesgame_ros.io.logs import Log

_ANY_PRIOR = PriorSection(mean=[0], covariance=[[1]])


def load_game(name: str | Path, overrides: Iterable[str] = ()) -> "Setup":
    """Load a game file by path or shipped name. An override reads `forecast.epsilon=0.01`."""
    path = find_game_file(name)
    try:
        return Setup(read_game_file(path, overrides), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_game_file(name: str | Path, overrides: Iterable[str] = ()) -> GameFile:
    """Its keys alone, for which nothing is compiled."""
    path = find_game_file(name)
    document = read_yaml(path)
    if isinstance(document, dict):
        # Through JSON, so that an override of one alias leaves the others alone.
        document = json.loads(json.dumps(document, default=str, skipkeys=True))
        document.setdefault("name", path.stem)
        for override in overrides:
            _apply(document, override)
    return validate(document)


class Setup:
    """All that a game file describes. Every key is checked when it is made."""

    def __init__(self, file: GameFile, folder: Path = Path()) -> None:
        self.file, self.game = file, build_game(file)
        self.quantities = self._name_signals()
        """The states, then all inputs."""
        self.mapping = build_mapping(file, self.game, self.quantities)
        self.estimator_options = self._estimator_options()
        self.true_costs = simulation_builder.true_costs(file, self.game)
        self.true_habits = simulation_builder.true_habits(file, self.game)
        self.episodes = simulation_builder.episodes(file, self.game)
        self.disturbance = simulation_builder.noise(file, self.game)
        simulation_builder.waves(file, self.game, seed=0)
        self._check_topic_rates()
        self.forecast_options = self.forecast_options_for(file.forecast)
        states = self.quantities[: self.game.states]
        self.plan_reader = self._plan_reader(states)
        self.positions = [_index(states, name, "view.positions") for name in file.view.positions]
        self._types = [(folder / Path(each).expanduser()).absolute() for each in file.signals.types]
        self._given: list[Prior | Belief] = read_priors(file, self.game, folder)

    @classmethod
    def from_json(cls, text: str) -> "Setup":
        """The game that a running estimator describes on its `game` topic."""
        return cls(validate(json.loads(text)))

    def to_json(self) -> str:
        """The file without references to other files, for another process or host."""
        document = self.file.model_dump(mode="json")
        for player, prior in zip(document["players"].values(), self._given):
            if player["prior"]["checkpoint"] and isinstance(prior, Prior):
                player["prior"] = {
                    "mean": prior.mean.tolist(),
                    "covariance": prior.covariance.tolist(),
                }
        document["signals"]["types"] = list(map(str, self._types))
        return json.dumps(document)

    def open_log(self, path: Path) -> AbstractContextManager["Log"]:
        from bayesgame_ros.io.logs import open_log  # The node needs none of the readers.

        return open_log(path, self._types, **self.file.signals.csv.model_dump())

    @cached_property
    def priors(self) -> list[Prior]:
        return solve_priors(self.file, self.game, self._given)

    @cached_property
    def truth(self) -> Equilibrium:
        """The equilibrium of the players' `true_cost`."""
        if self.true_costs is None:
            raise InputError("this needs a true_cost for every player; add it to the game file")
        return solve_game(self.game, self.true_costs)

    @cached_property
    def simulated(self) -> "Setup":
        """The set-up that a simulation solves: this one, or one with `simulation.value_basis`."""
        if (basis := self.file.simulation.value_basis) is None:
            return self
        change = {"value_basis": basis, "prior": _ANY_PRIOR, "policy": PolicySection()}
        players = {name: p.model_copy(update=change) for name, p in self.file.players.items()}
        return Setup(self.file.model_copy(update={"players": players}))

    def estimator(self, threaded: bool = False) -> Estimator:
        """A `threaded` one solves beside its updates, if the method has a solve. Close it."""
        threaded = threaded and self.estimator_options.method == "noise_aware"
        kind = ThreadedEstimator if threaded else Estimator
        return kind(self.game, self.priors, self.estimator_options)

    def forecaster(self, seed: int | None = None) -> Forecaster:
        return Forecaster(self.game, self.forecast_options, seed)

    def engine(
        self, on_forecast: Callable[[Forecast, Coverage], None], seed: int | None = None
    ) -> Engine:
        return Engine(self.estimator(), self.forecaster(seed), self.file.forecast.rate, on_forecast)

    def simulate(self, seed: int = 0) -> Iterator[Sample]:
        if not self.episodes:
            raise InputError("simulation.episodes is empty; add one with a duration and a start")
        rate, solved = self.file.simulation.rate, self.simulated
        world = self.true_habits, simulation_builder.waves(self.file, self.game, seed)
        return simulate(
            solved.game, solved.truth.weights, self.episodes, rate, self.disturbance, seed, *world
        )

    def forecast_options_for(self, section: ForecastSection) -> ForecastOptions:
        bounds, gains, weights = {}, {}, {}
        if section.reference == "preview" and not self.file.signals.reference:
            raise InputError("forecast.reference: preview needs a reference; add signals.reference")
        for name, (low, high) in section.bounds.items():
            pair = -np.inf if low is None else low, np.inf if high is None else high
            if pair[0] >= pair[1]:
                raise InputError(f"forecast.bounds.{name} must be [low, high] with low < high")
            bounds[_index(self.quantities, name, "forecast.bounds")] = pair
        for i, role in enumerate(self.game.roles):
            policy, key = self.file.players[role.name].policy, f"players.{role.name}.policy"
            if policy.gain is not None:
                shapes.check_matrix(policy.gain, role.input_size, self.game.states, f"{key}.gain")
                gains[role.name] = np.array(policy.gain)
            elif policy.weights is not None:
                weights[role.name] = shapes.vector(policy.weights, role.size, f"{key}.weights")
            elif policy.source == "true_cost":
                weights[role.name] = self.truth.weights[i]
        plain = section.model_dump(exclude={"rate", "bounds"})
        options = ForecastOptions(**plain, bounds=bounds, gains=gains, weights=weights)
        count_rollouts(self.game, options)
        return options

    def _name_signals(self) -> list[Quantity]:
        quantities = list(state_quantities(self.file))
        for i, role in enumerate(self.game.roles):
            numbered = [Quantity(name=f"u{i + 1}_{k}") for k in range(role.input_size)]
            quantities += self.file.players[role.name].inputs or numbered
        inputs = [quantity.name for quantity in quantities[self.game.states :]]
        names = signal_names(self.file, self.game) + inputs
        for name in names:
            if names.count(name) > 1:
                raise InputError(
                    f"two states, inputs or disturbances are named '{name}'; rename one"
                )
        return quantities

    def _estimator_options(self) -> EstimatorOptions:
        section, noise = self.file.estimator, {}
        for role in self.game.roles:
            if rows := self.file.players[role.name].noise_covariance:
                key = f"players.{role.name}.noise_covariance"
                noise[role.name] = shapes.positive_definite(rows, 1 + role.input_size, key)
        plain = section.model_dump(exclude={"prior_draws", "prior_seed"})
        habits = {role.name: given_habits(self.file, role) for role in self.game.roles}
        unmeasured = tuple(name for name in self.file.signals.unmeasured if name in habits)
        options = EstimatorOptions(**plain, unmeasured=unmeasured, noise=noise, habits=habits)
        check_options(self.game, options)
        return options

    def _plan_reader(self, states: list[Quantity]) -> PlanReader:
        plan, n = self.file.signals.plan, self.game.states
        check_topic(plan.topic, "signals.plan")
        for name, field in plan.fields.items():
            parse_path(field, f"signals.plan.fields.{name}")
        fields = {_index(states, name, "signals.plan.fields"): f for name, f in plan.fields.items()}
        first, given = n * bool(self.file.signals.reference), self.mapping.channels
        by_slot = {channel.slot - first: channel for channel in given}
        channels = [by_slot.get(j, Channel(j, "", None, "", None, "")) for j in range(n)]
        return PlanReader([state.name for state in states], channels, fields, find_rates(self.game))

    def _check_topic_rates(self) -> None:
        topics = [stream.topic for stream in self.mapping.streams]
        for topic in self.file.simulation.topic_rates.keys() - topics:
            raise InputError(f"simulation.topic_rates: '{topic}' is not one of {', '.join(topics)}")


def _index(quantities: list[Quantity], name: str, key: str) -> int:
    names = [quantity.name for quantity in quantities]
    if name not in names:
        raise InputError(f"{key}: there is no '{name}'; use one of {', '.join(names)}")
    return names.index(name)


def _apply(document: dict[str, Any], override: str) -> None:
    key, equals, value = override.partition("=")
    if not equals or not key:
        raise InputError(f"the override '{override}' must read KEY=VALUE, as in forecast.rate=2")
    *parents, last = key.strip().split(".")
    node: Any = document
    try:
        for part in parents:
            if isinstance(node, list):
                node = node[int(part)]
            else:
                node[part] = node.get(part) or {}
                node = node[part]
        node[int(last) if isinstance(node, list) else last] = parse_yaml(value)
    except InputError as error:
        raise InputError(f"the value of the override '{override}': {error}") from None
    except (AttributeError, TypeError, ValueError, IndexError):
        raise InputError(
            f"the override '{override}' names no key or list index; correct it"
        ) from None
