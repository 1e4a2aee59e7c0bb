"""Reads a planned reference from a trajectory_msgs/JointTrajectory or a nav_msgs/Path."""

import re
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.io.messages.fields import Extractor, header_stamp
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.signals.mapping import Channel, Stream

_JOINT_STATE_FIELD = re.compile(r"(?P<array>position|velocity)(?P<joint>\[.+\])")
_POSE_FIELD = re.compile(r"(?:position\.[xyz]|orientation\.(?:roll|pitch|yaw))$")
_TRAJECTORY_ARRAY = {"position": "positions", "velocity": "velocities"}


class PlanReader:
    """Turns the messages of a planner into plans for the forecaster."""

    def __init__(
        self,
        names: Sequence[str],
        channels: Sequence[Channel],
        fields: Mapping[int, str],
        rates: Mapping[int, int],
    ) -> None:
        """Take the name and the reference's channel of each state. A plan shares their scaling.

        `fields` maps states to their fields in a point of the plan. Without any, a plan holds what
        the reference's fields suggest, or else the positions in their order. `rates` maps each
        state that is a position to the state that is its rate.
        """
        self._names = names
        self._channels = channels
        self._given_fields = fields
        self._rates = rates
        self._positions = [state for state in range(len(names)) if state not in rates.values()]

    def read(self, message: Any, now: int) -> Plan | None:
        """Return the plan in a message, or None for an empty one, which ends the plan.

        A trajectory whose stamp is zero starts `now`.
        """
        if hasattr(message, "joint_names"):
            joints = list(message.joint_names)
            points = [_with_joint_names(point, joints) for point in message.points]
            stamps = _trajectory_stamps(message, now)
            fields = self._given_fields or self._joint_fields(joints)
        elif hasattr(message, "poses"):
            points = message.poses
            stamps = [header_stamp(pose) for pose in points]
            fields = self._given_fields or self._pose_fields()
        else:
            raise InputError("publish a trajectory_msgs/JointTrajectory or a nav_msgs/Path")
        if not points:
            return None
        if not all(stamps) or (np.diff(stamps) <= 0).any():
            raise InputError("its points have no rising times; stamp each with when it is due")
        return Plan(np.array(stamps), self._references(points, fields))

    def _references(self, points: Sequence[Any], fields: Mapping[int, str]) -> Array:
        """Return the reference at each point, with NaN for what it lacks: (points, states)."""
        references = np.full((len(points), len(self._names)), np.nan)
        for state, field in fields.items():
            channel = self._channels[state]._replace(field=field, length=None)
            extract = Extractor(Stream("", [channel]))
            readings = [values for _, values in map(extract, points)]
            if all(isinstance(values, list) for values in readings):
                column = np.array(readings, dtype=float)[:, 0]
                references[:, state] = channel.scale * column + channel.offset
            elif self._given_fields:
                raise InputError(f"its points have no {field}; correct signals.plan.fields")
        is_planned = np.isfinite(references).all(axis=0)
        if not is_planned.any():
            raise InputError("it holds none of the states; name them in signals.plan.fields")
        return references

    def _joint_fields(self, joints: Sequence[str]) -> dict[int, str]:
        """Return the states' fields in a point of a trajectory of these joints.

        They are the joints of the reference's fields, or else those that have a state's name, or
        else all joints in the order of the positions.
        """
        fields = {}
        for state, channel in enumerate(self._channels):
            match = _JOINT_STATE_FIELD.fullmatch(channel.field)
            if match:
                fields[state] = _TRAJECTORY_ARRAY[match["array"]] + match["joint"]
        if fields:
            return fields

        joint_of: dict[int, object] = {
            state: name for state, name in enumerate(self._names) if name in joints
        }
        if not joint_of and len(joints) == len(self._positions):
            joint_of = {state: index for index, state in enumerate(self._positions)}
        velocities = {
            self._rates[state]: f"velocities[{joint}]"
            for state, joint in joint_of.items()
            if state in self._rates
        }
        positions = {state: f"positions[{joint}]" for state, joint in joint_of.items()}
        return velocities | positions

    def _pose_fields(self) -> dict[int, str]:
        """Return the states' fields in a pose: those of the reference, or else x, y and z."""
        fields = {}
        for state, channel in enumerate(self._channels):
            match = _POSE_FIELD.search(channel.field)
            if match:
                fields[state] = f"pose.{match[0]}"
        if fields:
            return fields
        return {state: f"pose.position.{axis}" for state, axis in zip(self._positions, "xyz")}


def _trajectory_stamps(trajectory: Any, now: int) -> list[int]:
    start = header_stamp(trajectory) or now
    durations = [point.time_from_start for point in trajectory.points]
    return [start + duration.sec * NANOSECONDS + duration.nanosec for duration in durations]


def _with_joint_names(point: Any, joints: list[str]) -> SimpleNamespace:
    """Return a point of a trajectory in which a field path can find the joints by name."""
    return SimpleNamespace(
        name=joints,
        positions=point.positions,
        velocities=point.velocities,
        accelerations=point.accelerations,
        effort=point.effort,
    )
