"""Reads a planned reference from a trajectory_msgs/JointTrajectory or a nav_msgs/Path."""

import re
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.io.messages.fields import Extractor, header_stamp
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.mapping import Channel, Stream

_JOINT = re.compile(r"(position|velocity)(\[.+\])")
_POSE = re.compile(r"(position\.[xyz]|orientation\.(?:roll|pitch|yaw))$")
_ARRAYS = {"position": "positions", "velocity": "velocities"}
_PARTS = ("positions", "velocities", "accelerations", "effort")


class PlanReader:
    """`channels` are those of the reference, whose scale and offset a plan shares.

    `fields` are given by state. Without any, a plan holds what the reference's fields suggest, or
    else the positions in their order. `rates` maps each position to its rate.
    """

    def __init__(
        self,
        names: Sequence[str],
        channels: Sequence[Channel],
        fields: Mapping[int, str],
        rates: Mapping[int, int],
    ) -> None:
        self._names, self._channels, self._fields, self._rates = names, channels, fields, rates
        self._positions = [j for j in range(len(names)) if j not in rates.values()]

    def read(self, message: Any, now: int) -> Plan | None:
        """None for an empty one, which ends the plan. A stamp of zero means `now`."""
        if hasattr(message, "joint_names"):
            start, joints = header_stamp(message) or now, list(message.joint_names)
            spans = (point.time_from_start for point in message.points)
            stamps = [start + span.sec * NANOSECONDS + span.nanosec for span in spans]
            points = [
                SimpleNamespace(name=joints, **{part: getattr(point, part) for part in _PARTS})
                for point in message.points
            ]
            fields = self._fields or self._joint_fields(joints)
        elif hasattr(message, "poses"):
            points, stamps = message.poses, [header_stamp(pose) for pose in message.poses]
            fields = self._fields or self._pose_fields()
        else:
            raise InputError("publish a trajectory_msgs/JointTrajectory or a nav_msgs/Path")
        if not points:
            return None
        if not all(stamps) or (np.diff(stamps) <= 0).any():
            raise InputError("its points have no rising times; stamp each with when it is due")
        references = np.full((len(points), len(self._names)), np.nan)
        for j, field in fields.items():
            channel = self._channels[j]._replace(field=field, length=None)
            readings = list(map(Extractor(Stream("", [channel])), points))
            if all(isinstance(values, list) for _, values in readings):
                column = np.array([values for _, values in readings], dtype=float)[:, 0]
                references[:, j] = channel.scale * column + channel.offset
            elif self._fields:
                raise InputError(f"its points have no {field}; correct signals.plan.fields")
        if not np.isfinite(references).all(axis=0).any():
            raise InputError("it holds none of the states; name them in signals.plan.fields")
        return Plan(np.array(stamps), references)

    def _joint_fields(self, joints: Sequence[str]) -> dict[int, str]:
        matches = {j: _JOINT.fullmatch(channel.field) for j, channel in enumerate(self._channels)}
        if found := {j: _ARRAYS[match[1]] + match[2] for j, match in matches.items() if match}:
            return found
        keys: dict[int, object] = {j: n for j, n in enumerate(self._names) if n in joints}
        if not keys and len(joints) == len(self._positions):
            keys = {j: k for k, j in enumerate(self._positions)}
        rates = {self._rates[j]: f"velocities[{k}]" for j, k in keys.items() if j in self._rates}
        return rates | {j: f"positions[{key}]" for j, key in keys.items()}

    def _pose_fields(self) -> dict[int, str]:
        matches = {j: _POSE.search(channel.field) for j, channel in enumerate(self._channels)}
        found = {j: f"pose.{match[1]}" for j, match in matches.items() if match}
        return found or {j: f"pose.position.{axis}" for j, axis in zip(self._positions, "xyz")}
