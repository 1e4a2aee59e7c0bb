"""The forward problem: from the players' costs to their feedback Nash equilibrium."""

from bayesgame_ros.game.equilibrium.riccati import NoEquilibriumError, solve_riccati
from bayesgame_ros.game.equilibrium.solver import Equilibrium, Solver, solve_game

__all__ = ["Equilibrium", "NoEquilibriumError", "Solver", "solve_game", "solve_riccati"]
