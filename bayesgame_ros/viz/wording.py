"""The words for estimates, under the name that they were released with."""

from bayesgame_ros.config.wording import meaning, plus_minus

__all__ = ["meaning", "plus_minus"]
