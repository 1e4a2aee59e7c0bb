"""The keys of a game file, with their types, ranges and defaults."""

import difflib
from collections.abc import Callable
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Field

from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.forecaster import ForecastOptions
from bayesgame_ros.game.habits import LONGEST_DELAY
from bayesgame_ros.inference.estimator import EstimatorOptions

VERSION = 1


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number, not true or false")
    if isinstance(value, str) and "," in value:
        raise ValueError(f"'{value}' is not a number; write decimals with a point")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _shorthand(key: str) -> Callable[[Any], Any]:
    return lambda value: {key: value} if isinstance(value, str) else value


def _rows(value: Any) -> Any:
    """A number or a flat list stands for a diagonal; it is kept as a single row."""
    value = _listed(value)
    return value if value and isinstance(value[0], list) else [value]


def _auto(value: Any) -> Any:
    return None if isinstance(value, str) and value.strip().lower() == "auto" else value


Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]
Deviations = Annotated[list[Annotated[Number, Field(ge=0)]], BeforeValidator(_listed)]
Square = Annotated[list[list[Number]], BeforeValidator(_rows)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Names = Annotated[list[Name], BeforeValidator(_listed)]
Delay = Annotated[Number, Field(ge=0, le=LONGEST_DELAY)]
Limits = Annotated[list[tuple[Number | None, Number | None]], BeforeValidator(_rows)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(str(key), cls.model_fields, 1)
                cure = f"did you mean '{close[0]}'?" if close else "remove it."
                keys = ", ".join(cls.model_fields)
                raise ValueError(f"unknown key '{key}'; {cure} The keys here are {keys}")
        return data


class Quantity(Section):
    name: Name
    unit: str = ""
    angle: bool = False


Quantities = list[Annotated[Quantity, BeforeValidator(_shorthand("name"))]]


class DynamicsSection(Section):
    A: list[list[str]] | None = None
    f: list[str] | None = None
    acts_on: Literal["error", "state"] = "error"
    guessed: bool = False


class BasisSection(Section):
    kind: Literal["quadratic", "diagonal", "polynomial", "legendre", "radial", "formulas"]
    degree: int | None = None
    count: Annotated[int, Field(le=10_000)] | None = None
    width: Positive | None = None
    terms: Annotated[list[str], Field(min_length=1)] | None = None


class BeliefSection(Section):
    mean: Numbers
    std: Annotated[list[Positive], BeforeValidator(_listed)]


class PriorSection(Section):
    Q: BeliefSection | None = None
    R: BeliefSection | None = None
    mean: Numbers | None = None
    covariance: Square | None = None
    checkpoint: str | None = None
    widen: Annotated[Number, Field(ge=1)] = 1.0


class CostSection(Section):
    Q: Numbers
    R: Square | None = None


class PolicySection(Section):
    source: Literal["posterior", "true_cost"] = "posterior"
    gain: list[list[Number]] | None = None
    weights: Numbers | None = None


BasisKey = Annotated[BasisSection, BeforeValidator(_shorthand("kind"))]


class TrueHabitsSection(Section):
    delay: Delay | None = None
    feedforward: Numbers | None = None
    offset: Numbers | None = None


class DisturbanceSection(Section):
    B: list[list[str]] | None = None
    g: list[list[str]] | None = None
    inputs: Quantities | None = None


class PlayerSection(DisturbanceSection):
    value_basis: BasisKey = BasisSection(kind="quadratic")
    cost_basis: BasisKey = BasisSection(kind="diagonal")
    full_r: bool = False
    r00: Positive = 1.0
    prior: PriorSection
    noise_covariance: Square | None = None
    delay: Annotated[Delay | None, BeforeValidator(_auto)] = None
    feedforward: Annotated[Numbers | None, BeforeValidator(_auto)] = None
    offset: Annotated[Numbers | None, BeforeValidator(_auto)] = None
    limits: Limits | None = None
    true_cost: CostSection | None = None
    true_habits: TrueHabitsSection = TrueHabitsSection()
    policy: Annotated[PolicySection, BeforeValidator(_shorthand("source"))] = PolicySection()


class EstimatorSection(Section):
    method: Literal["noise_aware", "paper"] = "noise_aware"
    derivative: Literal["model", "measured", "difference"] = "model"
    window: Positive = EstimatorOptions.window
    forgetting_time: Positive | None = None
    smoothing: Annotated[Number, Field(ge=0)] = EstimatorOptions.smoothing
    prior_draws: Annotated[int, Field(ge=10, le=100_000)] = 200
    prior_seed: Annotated[int, Field(ge=0)] = 0


class SourceSection(Section):
    topic: Name | None = None
    type: Name | None = None
    fields: Names | None = None
    columns: Names | None = None
    scale: Numbers = [1.0]
    offset: Numbers = [0.0]
    optional: bool = False
    time_base: Literal["auto", "stamp", "arrival"] = "auto"
    time_shift: Annotated[Number, Field(ge=-4e9, le=4e9)] = 0.0
    streamed: Annotated[bool | None, BeforeValidator(_auto)] = None


Signal = Annotated[
    list[Annotated[SourceSection, BeforeValidator(_shorthand("topic"))]],
    BeforeValidator(_listed),
    Field(min_length=1),
]


class CsvSection(Section):
    time: Name | None = None
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    encoding: Name | None = None
    decimal: Literal["auto", ".", ","] = "auto"


class PlanSection(Section):
    topic: Name = "plan"
    fields: dict[Name, Name] = {}


class SignalsSection(Section):
    state: Signal = [SourceSection()]
    reference: Signal | None = None
    derivative: Signal | None = None
    inputs: dict[Name, Signal] = {}
    disturbances: dict[Name, Signal] = {}
    plan: PlanSection = PlanSection()
    unmeasured: Names = []
    tolerance: Positive = 0.05
    timeout: Positive = 0.5
    csv: CsvSection = CsvSection()
    types: Annotated[list[str], BeforeValidator(_listed)] = []


class ForecastSection(Section):
    """The descriptions and ranges here are also those of the node's parameters."""

    rate: Number = Field(default=5.0, ge=0, le=1000, description="Forecasts per second; 0 for none")
    envelope: Literal["calibrated", "scenario"] = Field(
        default="calibrated", description="The certificate: calibrated, or the paper's scenario"
    )
    reference: Literal["predict", "hold", "preview"] = Field(
        default="predict", description="Its future: predict it, hold it, or preview the plan"
    )
    epsilon: Number = Field(
        default=ForecastOptions.epsilon,
        ge=1e-5,
        le=0.9,
        description="The chance of leaving the envelope",
    )
    beta: Number = Field(
        default=ForecastOptions.beta,
        ge=1e-12,
        le=0.9,
        description="The chance that epsilon is too low",
    )
    rollouts: int = Field(
        default=0, ge=0, le=10_000_000, description="N; 0 for as many as epsilon needs"
    )
    points: int = Field(
        default=ForecastOptions.points, ge=2, le=2000, description="Times, from now on"
    )
    step: Number = Field(
        default=ForecastOptions.step, ge=1e-4, le=100, description="Seconds between them"
    )
    max_step: Number = Field(
        default=ForecastOptions.max_step,
        ge=1e-5,
        le=100,
        description="The integrator's longest step in s",
    )
    certify_inputs: bool = Field(
        default=True, description="Whether a scenario envelope covers the inputs"
    )
    motor_noise: bool = Field(
        default=True, description="Roll out with the learned noise of the inputs"
    )
    state_noise: bool = Field(
        default=True, description="Roll out with the learned noise of the state"
    )
    bounds: dict[Name, tuple[Number | None, Number | None]] = {}


class EpisodeSection(Section):
    duration: Annotated[Positive, Field(le=1e6)]
    reference: Numbers | None = None
    start: Numbers | None = None
    pause: Annotated[Number, Field(ge=0)] = 0.0


class WaveSection(Section):
    frequencies: Annotated[list[Positive], BeforeValidator(_listed), Field(max_length=200)] = []
    amplitudes: Numbers = []
    rate_of: Name | None = None


class SimulationSection(Section):
    rate: Annotated[Positive, Field(le=100_000)] = 100.0
    episodes: list[EpisodeSection] = []
    state_noise: Deviations = [0.0]
    input_noise: Deviations = [0.0]
    motor_noise: Deviations = [0.0]
    motor_noise_time: Deviations = [0.0]
    waves: dict[Name, WaveSection] = {}
    value_basis: BasisKey | None = None
    topic_rates: dict[Name, Positive] = {}


class ViewSection(Section):
    positions: Annotated[Names, Field(max_length=3)] = []
    frame: Name = "map"
    arrow_scale: Positive = 0.1


class GameFile(Section):
    version: Annotated[int, Field(ge=1, le=VERSION)] = VERSION
    name: str = ""
    states: Quantities | None = None
    constants: dict[str, Number] = {}
    definitions: Annotated[dict[str, str], Field(max_length=1000)] = {}
    dynamics: DynamicsSection
    domain: list[tuple[Number, Number]] | None = None
    players: Annotated[dict[Name, PlayerSection], Field(min_length=1, max_length=16)]
    disturbances: Annotated[dict[Name, DisturbanceSection], Field(max_length=16)] = {}
    estimator: EstimatorSection = EstimatorSection()
    signals: SignalsSection = SignalsSection()
    forecast: ForecastSection = ForecastSection()
    simulation: SimulationSection = SimulationSection()
    view: ViewSection = ViewSection()


def validate(document: Any) -> GameFile:
    if not isinstance(document, dict):
        raise InputError("it holds no keys; a game file needs at least dynamics and players")
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise InputError(f"version is {version}, and this release reads {VERSION}; upgrade it")
    try:
        return GameFile.model_validate(document)
    except pydantic.ValidationError as error:
        raise InputError(describe(error)) from None


def describe(error: pydantic.ValidationError) -> str:
    """The first few mistakes, each with its key."""
    lines = []
    for mistake in error.errors()[:3]:
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in mistake["loc"])[1:]
        text = mistake["msg"].removeprefix("Value error, ").split(" or instance of")[0]
        if mistake["type"] == "missing":
            text = "this key is missing; add it"
        elif mistake["type"] != "value_error":
            text += f", not {str(mistake['input'])[:40]}"
        lines.append(f"{key}: {text}" if key else text)
    return "; ".join(lines)
