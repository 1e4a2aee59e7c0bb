"""What a game is: dynamics, bases, costs, forward solvers and simulation."""
