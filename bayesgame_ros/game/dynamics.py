"""Control-affine dynamics ẋ = f(x) + Σ g_i(x) u_i, given in one of three ways."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bayesgame_ros.errors import InputError
from bayesgame_ros.game import formulas
from bayesgame_ros.numerics import Array


class PythonDynamics(Protocol):
    """Any object with these members. Compiled code calls back into it, and so takes the GIL."""

    @property
    def states(self) -> int: ...

    def drift(self, x: Array) -> ArrayLike:
        """f(x), of shape (states,)."""

    def input_matrices(self, x: Array) -> Sequence[ArrayLike]:
        """Each player's g_i(x), of shape (states, inputs of i)."""


@dataclass(frozen=True)
class FormulaDynamics:
    """f and each g_i as formulas or numbers."""

    f: Sequence[str | float]
    g: Sequence[Sequence[Sequence[str | float]]]
    constants: Mapping[str, float | str] = field(default_factory=dict)
    """Each is a number, or a formula that its name stands for."""
    state_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for i, matrix in enumerate(self.g):
            if len(matrix) != self.states or len({len(row) for row in matrix} - {0}) != 1:
                raise InputError(f"g[{i}] needs {self.states} rows of equal length, one per state")

    @property
    def states(self) -> int:
        return len(self.f)

    def expressions(self, x: Sequence[Any]) -> list[Any]:
        """f, then the rows of [g_1 ... g_N]."""
        values = formulas.scope(x, self.state_names, self.constants)
        entries = [(entry, f"dynamics.f[{j}]") for j, entry in enumerate(self.f)] + [
            (entry, f"player {i + 1}: g[{j}][{k}]")
            for j in range(self.states)
            for i, matrix in enumerate(self.g)
            for k, entry in enumerate(matrix[j])
        ]
        return [formulas.to_expression(str(entry), values, where) for entry, where in entries]


@dataclass(frozen=True)
class KnownInput:
    """A measured input that no player chooses, such as a probing torque. It adds g(x) w to ẋ."""

    name: str
    g: Sequence[Sequence[str | float]]
    """One row per state. Formulas may use the names of a FormulaDynamics."""

    @property
    def size(self) -> int:
        return len(self.g[0])

    def expressions(self, values: Mapping[str, Any], row: int) -> list[Any]:
        where = f"disturbances.{self.name}: g[{row}]"
        return [formulas.to_expression(str(entry), values, where) for entry in self.g[row]]


def linear_dynamics(a: ArrayLike, b: Sequence[ArrayLike]) -> FormulaDynamics:
    """ẋ = A x + Σ B_i u_i."""
    matrix = np.asarray(a, dtype=float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(f"A has shape {matrix.shape}; it must be square")
    rows = [[f"{v!r}*x{j}" for j, v in enumerate(row) if v] for row in matrix.tolist()]
    inputs = [np.asarray(matrix, dtype=float) for matrix in b]
    if any(matrix.ndim != 2 for matrix in inputs):
        raise InputError("each B must be a matrix, with one row per state")
    return FormulaDynamics([" + ".join(row) or "0" for row in rows], [m.tolist() for m in inputs])
