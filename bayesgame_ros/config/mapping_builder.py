"""The mapping from topics and columns to signals that a game file describes."""

import re
from collections.abc import Sequence

from bayesgame_ros.config import shapes
from bayesgame_ros.config.game_builder import disturbance_quantities
from bayesgame_ros.config.schema import GameFile, Quantity, SourceSection
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.model import Game
from bayesgame_ros.io.messages.paths import parse_path
from bayesgame_ros.signals.mapping import Channel, Observation, SignalMap
from bayesgame_ros.signals.observer.smoother import can_estimate

_TOPIC = re.compile(r"(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


def topic_token(name: str) -> str:
    """A player's name as part of a topic name."""
    token = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    return token if token[:1].isalpha() else f"player_{token}".rstrip("_")


def posterior_topic(estimator: str, player: str) -> str:
    return f"{estimator}/posterior/{topic_token(player)}"


def habits_topic(estimator: str, player: str) -> str:
    return f"{estimator}/habits/{topic_token(player)}"


def check_topic(topic: str, key: str) -> None:
    if not _TOPIC.fullmatch(topic):
        raise InputError(f"{key}.topic: '{topic}' is not a ROS topic name; correct it")


def build_mapping(file: GameFile, game: Game, quantities: Sequence[Quantity]) -> SignalMap:
    signals, n = file.signals, game.states
    for name in signals.inputs.keys() - file.players.keys():
        players = ", ".join(file.players)
        raise InputError(f"signals.inputs: '{name}' is not a player; use one of {players}")
    if len({topic_token(name) for name in file.players}) < len(file.players):
        raise InputError("players: the names must differ in their ASCII letters and digits")
    if file.estimator.derivative == "measured" and not signals.derivative:
        raise InputError("signals.derivative is missing; estimator.derivative: measured needs it")
    states, inputs = quantities[:n], quantities[n:]
    observation = _observation(file, game, states)
    channels = _state_channels(signals.state, states, observation.states)
    if signals.reference:
        channels += _channels(signals.reference, "reference", n, states, "reference", "reference_")
    for role in game.roles:
        if role.name not in signals.unmeasured:
            sources = signals.inputs.get(role.name, [SourceSection()])
            start, topic = 2 * n + role.inputs.start, topic_token(role.name)
            channels += _channels(
                sources, f"inputs.{role.name}", start, inputs[role.inputs], topic, ""
            )
    if signals.derivative and file.estimator.derivative == "measured":
        rates = [Quantity(name=state.name) for state in states]
        start = 2 * n + game.inputs
        channels += _channels(signals.derivative, "derivative", start, rates, "derivative", "d_")
    channels += _disturbance_channels(file, game, channels)
    measured = [None if r.name in signals.unmeasured else r.inputs for r in game.roles]
    derivative = file.estimator.derivative
    differenced = derivative == "difference" or (derivative == "model" and observation.blind)
    timing = signals.tolerance, signals.timeout, differenced
    return SignalMap(channels, n, game.inputs, measured, *timing, observation)


def _observation(file: GameFile, game: Game, states: Sequence[Quantity]) -> Observation:
    names, listed = [state.name for state in states], file.signals.unmeasured
    for name in listed:
        if name not in (known := [*file.players, *names]):
            raise InputError(
                f"signals.unmeasured: '{name}' is not a player or a state; use one of "
                f"{', '.join(known)}"
            )
    hidden = [j for j, name in enumerate(names) if name in listed and name not in file.players]
    window, blind = file.estimator.window, any(name in file.players for name in listed)
    if hidden and not can_estimate(game, hidden, window, blind):
        rule = " With an unmeasured input, only the rates of measured states can." * blind
        raise InputError(
            f"signals.unmeasured: {', '.join(names[j] for j in hidden)} cannot be estimated, since "
            f"the measured states do not show enough of it.{rule} Measure one more state"
        )
    return Observation(game, names, hidden, window, blind)


def _state_channels(
    sources: Sequence[SourceSection], states: Sequence[Quantity], hidden: Sequence[int]
) -> list[Channel]:
    """The sources may give the measured states alone, or all of them."""
    slots = list(range(len(states)))
    if sum(len(source.fields or source.columns or ()) for source in sources) != len(states):
        slots = [j for j in slots if j not in hidden]
    channels = _channels(sources, "state", 0, [states[j] for j in slots], "state", "")
    return [c._replace(slot=j, state=True) for j, c in zip(slots, channels) if j not in hidden]


def _disturbance_channels(file: GameFile, game: Game, others: Sequence[Channel]) -> list[Channel]:
    for name in file.signals.disturbances.keys() - file.disturbances.keys():
        raise InputError(f"signals.disturbances: '{name}' is not declared under disturbances")
    channels: list[Channel] = []
    for each in game.disturbances:
        sources = file.signals.disturbances.get(each.name, [SourceSection()])
        start, key = 3 * game.states + game.inputs + len(channels), f"disturbances.{each.name}"
        quantities = disturbance_quantities(file, each)
        own = _channels(sources, key, start, quantities, topic_token(each.name), "")
        read = {(channel.topic, channel.field) for channel in (*others, *channels)}
        if (own[0].topic, own[0].field) in read:
            raise InputError(
                f"{key} would be read from the topic '{own[0].topic}', as another signal is; "
                f"rename it, or give signals.{key}.topic"
            )
        channels += own
    return channels


def _channels(
    sources: Sequence[SourceSection],
    signal: str,
    start: int,
    quantities: Sequence[Quantity],
    topic: str,
    prefix: str,
) -> list[Channel]:
    key, reference = f"signals.{signal}", signal == "reference"
    sizes = [len(source.fields or source.columns or quantities) for source in sources]
    if sum(sizes) != len(quantities):
        raise InputError(
            f"{key} gives {sum(sizes)} numbers; list {len(quantities)} fields or columns in all"
        )
    channels: list[Channel] = []
    for number, (source, size) in enumerate(zip(sources, sizes)):
        if source.columns and len(source.columns) != size:
            raise InputError(f"{key}.columns must be as many as its fields, {size}")
        if source.optional and not reference:
            raise InputError(f"{key}.optional: only the reference can be optional; remove it")
        if source.streamed is not None and not reference:
            raise InputError(f"{key}.streamed: only the reference can hold its value; remove it")
        check_topic(source.topic or topic, key)
        kind = source.type and re.fullmatch(r"(\w+)/(?:msg/)?(\w+)", source.type)
        if source.type and not kind:
            raise InputError(f"{key}.type: write '{source.type}' as package/msg/Name")
        scale = shapes.vector(source.scale, size, f"{key}.scale", spread=True)
        offset = shapes.vector(source.offset, size, f"{key}.offset", spread=True)
        if not scale.all():
            raise InputError(f"{key}.scale must not be zero")
        for k in range(size):
            quantity, field = quantities[len(channels)], (source.fields or [f"data[{k}]"] * size)[k]
            parse_path(field, f"{key}.fields[{k}]")
            channels.append(
                Channel(
                    slot=start + len(channels),
                    topic=source.topic or topic,
                    type=f"{kind[1]}/msg/{kind[2]}" if kind else None,
                    field=field,
                    length=None if source.fields else size,
                    column=source.columns[k] if source.columns else prefix + quantity.name,
                    scale=float(scale[k]),
                    offset=float(offset[k]),
                    angle=quantity.angle,
                    held=reference,
                    optional=source.optional,
                    key=f"{key}.{number}" if len(sources) > 1 else key,
                    time_base=source.time_base,
                    time_shift=source.time_shift,
                    streamed=source.streamed,
                )
            )
    return channels
