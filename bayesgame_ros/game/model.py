"""A differential game: its dynamics, its players, and the weights that describe their costs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesgame_ros.errors import InputError
from bayesgame_ros.game.bases import Basis, Quadratic
from bayesgame_ros.game.compiled.disturbances import compile_disturbances
from bayesgame_ros.game.compiled.kernels import LANES, Kernel, callback_kernel, compile_kernel
from bayesgame_ros.game.compiled.layout import DisturbanceLayout, Layout, evaluate
from bayesgame_ros.game.dynamics import FormulaDynamics, KnownInput, PythonDynamics
from bayesgame_ros.numerics import Array, Mask, aligned_zeros

MAX_STATES = 32
MAX_INPUTS = 32
MAX_WEIGHTS = 600
MAX_NONLINEAR_WEIGHTS = 250


@dataclass(frozen=True)
class Player:
    """A player who minimises ∫ Q(x) + uᵀ R u dt. R[0,0] = `r00` fixes the scale of that cost."""

    name: str
    value_basis: Basis = field(default_factory=Quadratic)
    cost_basis: Basis = field(default_factory=lambda: Quadratic(full=False))
    full_r: bool = False
    r00: float = 1.0


class Cost(NamedTuple):
    """A player's running cost: the weights of Q in its basis, and the matrix R."""

    q: Array
    r: Array


class Role:
    """A player within a game. Its weights are those of V, then of Q, then R without R[0,0]."""

    def __init__(self, player: Player, domain: Array, inputs: slice) -> None:
        self.player, self.name, self.inputs = player, player.name, inputs
        self._domain, self._states = domain, len(domain)
        self.input_size = inputs.stop - inputs.start
        self._r_basis = Quadratic(player.full_r)
        values, costs = player.value_basis.size(self._states), player.cost_basis.size(self._states)
        self.size = values + costs + self._r_basis.size(self.input_size) - 1
        self.check_size(MAX_WEIGHTS)
        if not player.r00 > 0:
            raise InputError(f"player '{self.name}': r00 must be positive")
        self.r_entries = self._r_basis.entries(self.input_size)
        self.value = slice(0, values)
        self.q = slice(values, values + costs)
        self.r = slice(values + costs, self.size)
        self.cost = slice(values, self.size)
        self.names = (
            *player.value_basis.names(self._states, "V"),
            *player.cost_basis.names(self._states, "Q"),
            *self._r_basis.names(self.input_size, "R")[1:],
        )

    @cached_property
    def squares(self) -> Mask:
        """Which weights multiply a square in a quadratic Q or in R, and so cannot be negative."""
        squares = np.zeros(self.size, dtype=bool)
        if isinstance(basis := self.player.cost_basis, Quadratic):
            squares[self.q] = [a == b for a, b in basis.entries(self._states)]
        squares[self.r] = [a == b for a, b in self.r_entries[1:]]
        return squares

    def check_size(self, limit: int) -> None:
        if self.size > limit:
            raise InputError(
                f"player '{self.name}' has {self.size} weights, and the limit is {MAX_WEIGHTS} in "
                f"an LQ game and {MAX_NONLINEAR_WEIGHTS} in others; lower the degree or the count "
                "of its value_basis or cost_basis"
            )

    def r_matrix(self, free: Array) -> Array:
        """R, from its entries after R[0,0]."""
        return self._r_basis.matrix(np.append(self.player.r00, free), self.input_size)

    def r_weights(self, matrix: Array) -> Array:
        return self._r_basis.weights(matrix)[1:]

    def weights(self, value: Array, cost: Cost) -> Array:
        """The weights of V and a cost, rescaled so that R[0,0] = r00."""
        scale = self.player.r00 / cost.r[0, 0]
        return np.concatenate([value, cost.q, self.r_weights(cost.r)]) * scale

    def value_features(self, states: Array) -> Array:
        """(count, n) -> (count, features of V)."""
        return _run(self._features(self.player.value_basis, "V"), states)

    def cost_features(self, states: Array) -> Array:
        """(count, n) -> (count, features of Q)."""
        return _run(self.cost_kernel, states)

    def value_gradients(self, states: Array) -> Array:
        """(count, n) -> (count, features of V, n)."""
        dense = np.zeros((len(states), self.value.stop * self._states))
        dense[:, self.gradient_kernel.outputs] = _run(self.gradient_kernel, states)
        return dense.reshape(len(states), -1, self._states)

    @cached_property
    def cost_kernel(self) -> Kernel:
        return self._features(self.player.cost_basis, "Q")

    @cached_property
    def gradient_kernel(self) -> Kernel:
        basis = self.player.value_basis

        def gradients(x: Sequence[Any]) -> list[Any]:
            return [term.diff(xj) for term in basis.expressions(x, self._domain, "V") for xj in x]

        return compile_kernel(self._key(basis, "∇V"), self._states, gradients, sparse=True)

    @cached_property
    def slope_kernel(self) -> Kernel:
        """∇V, from rows that hold x and then the weights of V."""
        basis, n = self.player.value_basis, self._states

        def slopes(symbols: Sequence[Any]) -> list[Any]:
            terms = list(zip(symbols[n:], basis.expressions(symbols[:n], self._domain, "V")))
            return [sum(weight * term.diff(xj) for weight, term in terms) for xj in symbols[:n]]

        return compile_kernel(self._key(basis, "Wᵀ∇V"), n + self.value.stop, slopes)

    def _key(self, basis: Basis, letter: str) -> object:
        return basis, letter, self._domain.tolist() if basis.bounded else None

    def _features(self, basis: Basis, letter: str) -> Kernel:
        return compile_kernel(
            self._key(basis, letter),
            self._states,
            lambda x: basis.expressions(x, self._domain, letter),
        )


class Game:
    """N players who steer the tracking error x - r of one system towards zero.

    `domain` is (states, 2): the range of the error in which the game is played; only LQ games can
    do without. `angles` lists the states that wrap. `acts_on` says whether the real plant's f and g
    depend on the "error" or on the "state"; it matters where measured motion meets the model.
    `disturbances` move the plant too, but have no part in the game: nobody plans for them.
    """

    def __init__(
        self,
        dynamics: FormulaDynamics | PythonDynamics,
        players: Sequence[Player],
        domain: ArrayLike | None = None,
        angles: Sequence[int] = (),
        acts_on: str = "error",
        disturbances: Sequence[KnownInput] = (),
    ) -> None:
        self.dynamics, self.states, self.acts_on = dynamics, dynamics.states, acts_on
        sizes = _input_sizes(dynamics)
        self.inputs = sum(sizes)
        if not players or len(sizes) != len(players):
            raise InputError(
                f"{len(players)} players need as many input matrices, not {len(sizes)}"
            )
        if not (0 < self.states <= MAX_STATES and self.inputs <= MAX_INPUTS):
            raise InputError(f"a game has 1 to {MAX_STATES} states and at most {MAX_INPUTS} inputs")
        self.domain = np.array([[-1, 1]] * self.states if domain is None else domain, dtype=float)
        if self.domain.shape != (self.states, 2) or (self.domain * [-1, 1] <= 0).any():
            raise InputError(f"domain needs {self.states} rows [low, high] with low < 0 < high")
        self.angles = np.isin(np.arange(self.states), angles)
        ends = np.cumsum([0, *sizes]).tolist()
        self.roles = tuple(
            Role(player, self.domain, slice(start, stop))
            for player, start, stop in zip(players, ends, ends[1:])
        )
        if isinstance(dynamics, FormulaDynamics):
            self._kernel = compile_kernel(dynamics, self.states, dynamics.expressions)
        else:
            self._kernel = callback_kernel(dynamics, self.inputs)
        self.disturbances = tuple(disturbances)
        self._disturbance_kernel = (
            compile_disturbances(disturbances, dynamics, MAX_INPUTS) if disturbances else None
        )
        self.disturbance_size = sum(each.size for each in disturbances)
        self.matrices = self._find_matrices()
        """(A, [B_1 ... B_N]) if the dynamics are linear, however they were given."""
        self.is_lq = self.matrices is not None and all(
            player.value_basis == Quadratic() and isinstance(player.cost_basis, Quadratic)
            for player in players
        )
        for role in () if self.is_lq else self.roles:
            role.check_size(MAX_NONLINEAR_WEIGHTS)
        if domain is None and not self.is_lq:
            raise InputError(
                "domain is missing: a game that is not linear-quadratic needs the range "
                "[low, high] of each state's tracking error"
            )
        if not all(np.isfinite(part).all() for part in self.drift_and_input(self.points)):
            raise InputError("dynamics: f or g is not finite inside the domain; narrow the domain")

    def role(self, name: str) -> Role:
        for role in self.roles:
            if role.name == name:
                return role
        known = ", ".join(role.name for role in self.roles)
        raise InputError(f"no player is named '{name}'; the players are {known}")

    def drift_and_input(self, states: Array) -> tuple[Array, Array]:
        """f and [g_1 ... g_N]: (count, n) -> (count, n), (count, n, inputs)."""
        rows, n = _run(self._kernel, states), self.states
        return rows[:, :n], rows[:, n:].reshape(len(rows), n, self.inputs)

    def disturbance_input(self, states: Array) -> Array:
        """The disturbances' g: (count, n) -> (count, n, disturbances)."""
        shape, kernel = (len(states), self.states, self.disturbance_size), self._disturbance_kernel
        return _run(kernel, states).reshape(shape) if kernel else np.zeros(shape)

    def input_gradients(self, role: Role, states: Array) -> Array:
        """g_iᵀ ∇φᵀ: (count, n) -> (count, inputs of i, features of V)."""
        g = self.drift_and_input(states)[1][:, :, role.inputs]
        features, along = np.divmod(role.gradient_kernel.outputs, self.states)
        slopes = _run(role.gradient_kernel, states)  # Only those that are not always zero.
        result = np.zeros((role.value.stop, len(states), role.input_size))
        for j in np.flatnonzero(g.any(axis=(0, 2))):
            result[features[along == j]] += slopes.T[along == j, :, None] * g[:, j]
        return result.transpose(1, 2, 0)

    def policy(self, role: Role, weights: Array, states: Array) -> Array:
        """u = -½ R⁻¹ gᵀ ∇V: (count, n) -> (count, inputs of i)."""
        push = self.input_gradients(role, states) @ weights[role.value]
        return -0.5 * push @ np.linalg.inv(role.r_matrix(weights[role.r]))

    def error(self, state: Array, reference: Array | None) -> Array:
        """x - r, with angles wrapped."""
        error = state if reference is None else state - reference
        return np.where(self.angles, (error + np.pi) % (2 * np.pi) - np.pi, error)

    @cached_property
    def points(self) -> Array:
        """Collocation points. For an LQ game, what holds at these holds everywhere."""
        if self.is_lq:
            unit = np.diag(np.abs(self.domain).max(axis=1))
            pairs = [unit[i] + unit[j] for i in range(self.states) for j in range(i)]
            return np.array([*unit, *pairs])
        count = max(48, 4 * max(role.size for role in self.roles))
        return self._spread(count)

    @cached_property
    def nested_points(self) -> Array:
        """The same, most of them drawn in towards the origin, where all trajectories pass.

        With several states, points that fill the domain evenly are nearly all far from any data.
        """
        if self.is_lq or self.states == 1:
            return self.points
        return self.points * np.resize([1, 0.5, 0.25, 0.125, 0.7], (len(self.points), 1))

    def _spread(self, count: int) -> Array:
        """Points that fill the domain evenly: an additive recurrence of low discrepancy."""
        if self.states == 1:
            unit = (np.arange(count)[:, None] + 0.4) / count
        else:
            ratio = 2.0
            for _ in range(40):  # The root of r^(n+1) = r + 1.
                ratio = (1 + ratio) ** (1 / (self.states + 1))
            steps = ratio ** -np.arange(1.0, self.states + 1)
            unit = (0.5 + np.outer(np.arange(1, count + 1), steps)) % 1
        return self.domain[:, 0] + unit * np.ptp(self.domain, axis=1)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for games whose weights mean the same, however the dynamics were written."""
        probes = np.cos(np.outer(np.arange(1, 6), np.arange(1, self.states + 1))) / 8
        values = np.concatenate([part.ravel() for part in self.drift_and_input(probes)])
        facts: list[object] = [f"{value:.5e}" if abs(value) > 1e-12 else "0" for value in values]
        for role in self.roles:
            bounded = role.player.value_basis.bounded or role.player.cost_basis.bounded
            widths = [
                getattr(basis, "width", 0) * 1.0
                for basis in (role.player.value_basis, role.player.cost_basis)
            ]
            facts += [role.name, role.names, role.player.r00 * 1.0, widths]
            facts += self.domain.tolist() if bounded else []
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    def layout(self) -> Layout:
        """The game for compiled code, with scratch space of its own."""
        n, table, entries = self.states, [], list[tuple[int, int]]()
        row = 2 * n + n * self.inputs
        for role in self.roles:
            gradient, cost = role.gradient_kernel, role.cost_kernel
            first = len(entries)
            entries += [divmod(index, n) for index in gradient.outputs]
            cost_row = row + 2 * n + len(gradient.outputs)
            slope_row = cost_row + len(cost.outputs) + n
            table.append(
                [
                    *(role.value.stop, len(cost.outputs), role.size, role.input_size),
                    *(role.inputs.start, first, len(entries), role.player.full_r),
                    *(gradient.address, row + n, cost.address, cost_row),
                    *(role.slope_kernel.address, slope_row),
                ]
            )
            row = slope_row + role.value.stop + n
        tables = np.array(table, dtype=np.int64), np.array(entries, dtype=np.int64)
        return Layout(n, self.inputs, self._kernel.address, *tables, aligned_zeros(row, LANES))

    def disturbance_layout(self) -> DisturbanceLayout:
        """The same for the disturbances."""
        kernel, size = self._disturbance_kernel, self.disturbance_size
        work = aligned_zeros(self.states * (1 + size), LANES)
        return DisturbanceLayout(size, kernel.address if kernel else 0, work)

    def _find_matrices(self) -> tuple[Array, Array] | None:
        a = np.ascontiguousarray(self.drift_and_input(np.eye(self.states))[0].T)
        b = self.drift_and_input(np.zeros((1, self.states)))[1][0].copy()
        unit = self._spread(16)
        for scale in (1.0, 1e-3, 30.0, 1e4):
            f, g = self.drift_and_input(unit * scale)
            with np.errstate(invalid="ignore"):
                slack = 1e-12 * scale * np.abs(unit) @ np.abs(a.T)
                if not ((np.abs(f - scale * unit @ a.T) <= slack).all() and (g == b).all()):
                    return None
        return a, b


def _run(kernel: Kernel, states: Array) -> Array:
    return evaluate(kernel.address, np.array(states, dtype=float, order="C"), len(kernel.outputs))


def _input_sizes(dynamics: FormulaDynamics | PythonDynamics) -> list[int]:
    if isinstance(dynamics, FormulaDynamics):
        return [len(matrix[0]) for matrix in dynamics.g]
    origin = np.zeros(dynamics.states)
    shapes = [np.shape(matrix) for matrix in dynamics.input_matrices(origin)]
    if np.shape(dynamics.drift(origin)) != origin.shape or any(
        len(shape) != 2 or shape[0] != dynamics.states for shape in shapes
    ):
        raise InputError(
            "drift must return shape (states,), and each input matrix (states, inputs)"
        )
    return [shape[1] for shape in shapes]
