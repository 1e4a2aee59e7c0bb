"""Decides when the costly steps run. Every window is added, but not every one is solved for."""

import math

from bayesgame_ros.game.model import Game
from bayesgame_ros.numerics import records

_MULTIPLICATIONS_PER_WINDOW = 1.2e8  # Of one Gauss-Newton step; a core does that within a window.
WORTHWHILE_INFLUENCE = 0.25  # A policy that may have moved by half a deviation is solved for.
_MOST_WINDOWS_UNSOLVED = 5  # Even without that, every fifth window is solved for, if affordable.

# The models' probabilities change with the share of new data, so they are renewed often at first.
_AVERAGING_GROWTH = 0.5
_FEWEST_WINDOWS_PER_AVERAGING = 6
_MOST_SOLVES_PER_AVERAGING = 30


class Schedule:
    """Counts the windows that were learned, and those at the last solve and the last averaging."""

    def __init__(self, game: Game, gains: int) -> None:
        """A large game, with many `gains` in all policies, is solved only every few windows."""
        self.counts = records("learned at_solve at_averaging")
        rows = len(game.nested_points) * (2 if game.is_lq else 1 + game.inputs)
        work = sum(rows * (gains + role.size) ** 2 for role in game.roles)
        self._windows_per_solve = math.ceil(work / _MULTIPLICATIONS_PER_WINDOW)

    def solve_is_due(self, influence: float, hurried: bool) -> bool:
        """Count a window, and return whether to solve now. A `hurried` caller never does.

        `influence` is how far the window may move a policy, in squared posterior deviations.
        """
        learned, at_solve, at_averaging = self.counts.item()
        learned += 1
        waited = learned - at_solve
        is_affordable = waited >= self._windows_per_solve and not hurried
        is_needed = waited * influence >= WORTHWHILE_INFLUENCE or waited >= _MOST_WINDOWS_UNSOLVED
        is_due = is_affordable and is_needed
        self.counts[0] = learned, learned if is_due else at_solve, at_averaging
        return bool(is_due)

    def model_averaging_is_due(self) -> bool:
        """Return whether this solve should also renew the pre-whitening and the model averaging."""
        learned, _, at_averaging = self.counts.item()
        wait = max(_AVERAGING_GROWTH * at_averaging, _FEWEST_WINDOWS_PER_AVERAGING)
        wait = min(wait, _MOST_SOLVES_PER_AVERAGING * self._windows_per_solve)
        if learned - at_averaging < wait:
            return False
        self.counts["at_averaging"] = learned
        return True
