"""Compiles the matrices through which a game's known disturbances act."""

from collections.abc import Sequence
from typing import Any

from bayesgame_ros.errors import InputError
from bayesgame_ros.game import formulas
from bayesgame_ros.game.compiled.kernels import Kernel, compile_kernel
from bayesgame_ros.game.dynamics import FormulaDynamics, KnownInput, PythonDynamics


def compile_disturbances(
    disturbances: Sequence[KnownInput], dynamics: FormulaDynamics | PythonDynamics, limit: int
) -> Kernel:
    """The kernel of all their g side by side, row by row."""
    n = dynamics.states
    for each in disturbances:
        widths = {len(row) for row in each.g}
        if len(each.g) != n or len(widths) != 1 or 0 in widths:
            raise InputError(f"disturbances.{each.name} needs {n} rows of equal length")
    if sum(each.size for each in disturbances) > limit:
        raise InputError(f"a game has at most {limit} disturbances; join some of them")
    written = isinstance(dynamics, FormulaDynamics) and dynamics
    names, constants = (written.state_names, written.constants) if written else ((), {})

    def entries(x: Sequence[Any]) -> list[Any]:
        values = formulas.scope(x, names, constants)
        rows = (each.expressions(values, j) for j in range(n) for each in disturbances)
        return [entry for row in rows for entry in row]

    matrices = [[[str(entry) for entry in row] for row in each.g] for each in disturbances]
    return compile_kernel(("disturbances", matrices, names, constants), n, entries)
