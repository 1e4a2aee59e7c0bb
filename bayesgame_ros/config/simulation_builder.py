"""The former place of `config.builders.simulation.build_waves`."""

from bayesgame_ros.config.builders.simulation import build_waves as waves

__all__ = ["waves"]
