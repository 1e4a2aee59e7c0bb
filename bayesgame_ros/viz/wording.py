"""A released name of `config.wording`."""

from bayesgame_ros.config.wording import meaning, plus_minus

__all__ = ["meaning", "plus_minus"]
