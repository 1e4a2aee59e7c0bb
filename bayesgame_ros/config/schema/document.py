"""The whole game file, and its validation."""

from collections.abc import Sequence
from typing import Annotated, Any

import pydantic
from pydantic import Field

from bayesgame_ros.config.schema.fields import Name, Number, Section
from bayesgame_ros.config.schema.game import (
    DisturbanceSection,
    DynamicsSection,
    PlayerSection,
    Quantities,
)
from bayesgame_ros.config.schema.sections import (
    AdviceSection,
    EstimatorSection,
    ForecastSection,
    SignalsSection,
    SimulationSection,
    ViewSection,
)
from bayesgame_ros.errors import InputError

VERSION = 1

_MISTAKES_SHOWN = 3  # Later ones often follow from the first.
_CHARACTERS_SHOWN = 40  # A wrong value may be a whole section.


class GameFile(Section):
    """The top level of a game file."""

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
    advice: AdviceSection | None = None

    @property
    def state_count(self) -> int:
        """The number of the states that are listed, or else of the rows of the dynamics."""
        return len(self.states or self.dynamics.A or self.dynamics.f or ())

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, which by default are x0, x1, ..."""
        if self.states:
            return tuple(state.name for state in self.states)
        return tuple(f"x{j}" for j in range(self.state_count))


def validate(document: Any) -> GameFile:
    """Return the game file that nested dictionaries describe, or raise an error with the key."""
    if not isinstance(document, dict):
        raise InputError("it holds no keys; a game file needs at least dynamics and players")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"version is {version}, and this release reads {VERSION}; upgrade it")
    try:
        return GameFile.model_validate(document)
    except pydantic.ValidationError as error:
        raise InputError(describe(error)) from None


def describe(error: pydantic.ValidationError) -> str:
    """Return the first few mistakes in words, each with its key."""
    return "; ".join(map(_describe_mistake, error.errors()[:_MISTAKES_SHOWN]))


def _describe_mistake(mistake: Any) -> str:
    # Pydantic's text names our classes, which mean nothing to the file's author.
    text, _, _ = mistake["msg"].removeprefix("Value error, ").partition(" or instance of")
    if mistake["type"] == "missing":
        text = "this key is missing; add it"
    elif mistake["type"] != "value_error":  # Our own texts quote the value where that helps.
        text += f", not {str(mistake['input'])[:_CHARACTERS_SHOWN]}"
    key = _format_key(mistake["loc"])
    return f"{key}: {text}" if key else text


def _format_key(location: Sequence[int | str]) -> str:
    """Return a key such as `players.human.B[0][1]`."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in location]
    return "".join(parts).removeprefix(".")
