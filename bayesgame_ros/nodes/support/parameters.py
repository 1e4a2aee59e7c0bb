"""ROS parameters, declared from the models that describe and check them."""

from collections.abc import Callable
from typing import Annotated, Any, Generic, Literal, TypeVar

import pydantic
from pydantic import BeforeValidator, Field
from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.exceptions import ParameterException

from bayesgame_ros.config import Setup, load_game
from bayesgame_ros.config.schema import Number, Section, describe
from bayesgame_ros.errors import InputError

Model = TypeVar("Model", bound=Section)


def _joined(value: Any) -> Any:
    return ";".join(map(str, value)) if isinstance(value, list) else value


class GameParameters(Section):
    config: str = Field(
        default="", description="The game file: a path, or the name of a shipped one"
    )
    overrides: Annotated[str, BeforeValidator(_joined)] = Field(
        default="",
        description="Changes to the game file, as KEY=VALUE; a list, or divided by semicolons",
    )

    def load(self) -> Setup:
        if not self.config:
            raise InputError("the parameter config is empty; set it, as in -p config:=lq")
        return load_game(self.config, filter(str.strip, self.overrides.split(";")))


class StartParameters(GameParameters):
    autostart: bool = Field(
        default=True, description="Configure and activate without being told to"
    )
    checkpoint: str = Field(
        default="", description="The file to resume from and save to; empty for none"
    )
    reliability: Literal["auto", "reliable", "best_effort"] = Field(
        default="auto", description="Of the subscriptions: auto matches the publishers"
    )
    durability: Literal["auto", "volatile", "transient_local"] = Field(
        default="auto", description="Of the subscriptions: auto fetches a latched reference"
    )
    queue_depth: int = Field(
        default=2000, ge=1, le=5000, description="Messages that wait on each topic"
    )


class LiveParameters(Section):
    publish_rate: Number = Field(
        default=0.0,
        ge=0,
        le=100_000,
        description="The most posteriors per second of data; 0 for all",
    )
    checkpoint_period: Number = Field(
        default=10.0, ge=0, le=86_400, description="Seconds between checkpoints; 0 for none"
    )
    reset_on_time_jump: bool = Field(
        default=False, description="Return to the prior when time jumps back, as with a looping bag"
    )


class Parameters(Generic[Model]):
    """Keeps `values` equal to the node's parameters. `accept` may refuse with an InputError."""

    def __init__(
        self,
        node: Any,
        defaults: Model,
        prefix: str = "",
        accept: Callable[[Model], None] = lambda values: None,
    ) -> None:
        self._node, self._accept, self.values = node, accept, defaults
        self._keys: dict[str, str] = {}
        self._prefix, given = prefix, {}
        try:
            for key, field in type(defaults).model_fields.items():
                if field.description:
                    default, name = getattr(defaults, key), prefix + key
                    declared = node.declare_parameter(name, default, _descriptor(field, default))
                    self._keys[name], given[key] = key, declared.value
            self.values = self._merged(given)
        except (ParameterException, InputError) as error:
            self._undeclare()
            raise InputError(f"parameter {prefix}{str(error).removeprefix(prefix)}") from None
        node.add_on_set_parameters_callback(self._on_set)

    def remove(self) -> None:
        self._node.remove_on_set_parameters_callback(self._on_set)
        self._undeclare()

    def _undeclare(self) -> None:
        for name in self._keys:
            self._node.undeclare_parameter(name)

    def _merged(self, changes: dict[str, Any]) -> Model:
        try:
            return self.values.model_validate(self.values.model_dump() | changes)
        except pydantic.ValidationError as error:
            raise InputError(self._prefix + describe(error)) from None

    def _on_set(self, parameters: list[Any]) -> Any:
        changes = {self._keys[p.name]: p.value for p in parameters if p.name in self._keys}
        try:
            if changes:
                values = self._merged(changes)
                self._accept(values)
                self.values = values
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _descriptor(field: Any, default: object) -> Any:
    """Dynamically typed, so that 1 is accepted for 1.0; the model checks the type."""
    descriptor = ParameterDescriptor(description=field.description, dynamic_typing=True)
    ends = [getattr(m, end) for end in ("ge", "le") for m in field.metadata if hasattr(m, end)]
    if len(ends) == 2 and isinstance(default, float):
        low, high = map(float, ends)
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    elif len(ends) == 2:
        descriptor.integer_range = [IntegerRange(from_value=ends[0], to_value=ends[1], step=1)]
    return descriptor
