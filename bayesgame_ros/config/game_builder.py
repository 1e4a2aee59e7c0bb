"""The game and the priors that a game file describes."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from bayesgame_ros.checkpoint import read_checkpoint
from bayesgame_ros.config import shapes
from bayesgame_ros.config.prior_cache import cached_priors
from bayesgame_ros.config.schema import (
    BasisSection,
    DisturbanceSection,
    GameFile,
    PriorSection,
    Quantity,
)
from bayesgame_ros.errors import InputError
from bayesgame_ros.game import bases, formulas
from bayesgame_ros.game.dynamics import FormulaDynamics, KnownInput
from bayesgame_ros.game.habits import Habits
from bayesgame_ros.game.model import MAX_STATES, Game, Player, Role
from bayesgame_ros.inference.priors import Belief, Prior

_BASIS_KEYS = {"polynomial": "degree", "legendre": "degree", "radial": "count", "formulas": "terms"}


def state_quantities(file: GameFile) -> list[Quantity]:
    if (file.dynamics.A is None) == (file.dynamics.f is None):
        raise InputError("dynamics needs either the matrix A or the formulas f")
    size = len(file.states or file.dynamics.A or file.dynamics.f or ())
    if not 0 < size <= MAX_STATES:
        raise InputError(f"dynamics has {size} states; the limit is 1 to {MAX_STATES}")
    return file.states or [Quantity(name=f"x{j}") for j in range(size)]


def build_game(file: GameFile) -> Game:
    states = state_quantities(file)
    n, names = len(states), tuple(state.name for state in states)
    for j, name in enumerate(names):
        if name in (f"x{k}" for k in range(n) if k != j):
            raise InputError(f"states[{j}] is named {name}, which in formulas is another state")
    for name in file.constants:
        if name in formulas.scope(names, names, {}):
            raise InputError(f"constants.{name} has the name of a state; rename it")
    fixed = formulas.check_definitions(
        file.definitions, file.constants, formulas.scope(names, names, {})
    )
    constants, known = [*file.constants, *fixed], formulas.scope(names, names, _named(file))
    if (a := file.dynamics.A) is not None:
        _check_formulas(a, n, n, constants, "dynamics.A")
        f = [" + ".join(f"({entry})*x{j}" for j, entry in enumerate(row)) for row in a]
    else:
        f = file.dynamics.f or []
        if len(f) != n:
            raise InputError(f"dynamics.f has {len(f)} formulas; give {n}, one per state")
        for j, formula in enumerate(f):
            formulas.parse(formula, known, f"dynamics.f[{j}]")
    players, matrices = [], []
    for name, section in file.players.items():
        key = f"players.{name}"
        matrices.append(_input_matrix(section, n, constants, known, key))
        value = _basis(section.value_basis, file, names, f"{key}.value_basis")
        cost = _basis(section.cost_basis, file, names, f"{key}.cost_basis")
        players.append(Player(name, value, cost, section.full_r, section.r00))
    angles = [j for j, state in enumerate(states) if state.angle]
    dynamics = FormulaDynamics(f, matrices, _named(file), names)
    disturbances = [
        KnownInput(name, _input_matrix(section, n, constants, known, f"disturbances.{name}"))
        for name, section in file.disturbances.items()
    ]
    return Game(dynamics, players, file.domain, angles, file.dynamics.acts_on, disturbances)


def disturbance_quantities(file: GameFile, disturbance: KnownInput) -> list[Quantity]:
    """By default one is named like its disturbance, and several are numbered."""
    name, size = disturbance.name, disturbance.size
    numbered = [Quantity(name=name if size == 1 else f"{name}_{k}") for k in range(size)]
    return file.disturbances[name].inputs or numbered


def signal_names(file: GameFile, game: Game) -> list[str]:
    """Of the states, and then of the disturbances."""
    known = [each for d in game.disturbances for each in disturbance_quantities(file, d)]
    return [quantity.name for quantity in state_quantities(file) + known]


def given_habits(file: GameFile, role: Role) -> Habits:
    section = file.players[role.name]
    limits = None
    if section.limits is not None:  # An open end is null, which NumPy reads as NaN.
        ends = np.array(section.limits, dtype=float)
        limits = np.where(np.isnan(ends), [-np.inf, np.inf], ends).tolist()
    return Habits(section.delay, section.feedforward, section.offset, limits)


def read_priors(file: GameFile, game: Game, folder: Path) -> list[Prior | Belief]:
    """What the file says of each player, checked but not yet solved."""
    return [_read_prior(file.players[role.name].prior, game, role, folder) for role in game.roles]


def solve_priors(file: GameFile, game: Game, given: Sequence[Prior | Belief]) -> list[Prior]:
    if all(isinstance(each, Prior) for each in given):
        return [each for each in given if isinstance(each, Prior)]
    beliefs = [
        each
        if isinstance(each, Belief)
        else Belief(each.mean[role.cost], np.sqrt(np.diag(each.covariance))[role.cost])
        for role, each in zip(game.roles, given)
    ]
    drawn = cached_priors(file, game, beliefs)
    return [each if isinstance(each, Prior) else prior for each, prior in zip(given, drawn)]


def _named(file: GameFile) -> dict[str, float | str]:
    return {**file.constants, **file.definitions}


def _read_prior(section: PriorSection, game: Game, role: Role, folder: Path) -> Prior | Belief:
    key = f"players.{role.name}.prior"
    if section.checkpoint:  # It replaces the rest, so that one override starts the next trial.
        posterior = read_checkpoint(folder / Path(section.checkpoint).expanduser(), game)[role.name]
        return Prior(posterior.mean, posterior.covariance * section.widen**2)
    if section.mean is not None and section.covariance and not (section.Q or section.R):
        return Prior(
            shapes.vector(section.mean, role.size, f"{key}.mean", spread=True),
            shapes.positive_definite(section.covariance, role.size, f"{key}.covariance"),
        )
    if not section.Q or section.mean or section.covariance:
        raise InputError(f"{key} needs beliefs Q and R, or mean and covariance, or a checkpoint")
    parts = []
    for letter, belief, part in (("Q", section.Q, role.q), ("R", section.R, role.r)):
        names = role.names[part]
        if bool(names) != (belief is not None):
            wanted = f"a mean and a std for {', '.join(names)}" if names else "nothing; remove it"
            raise InputError(f"{key}.{letter} must hold {wanted}")
        if belief:
            parts.append(
                [
                    shapes.vector(values, len(names), f"{key}.{letter}.{which}", spread=True)
                    for which, values in (("mean", belief.mean), ("std", belief.std))
                ]
            )
    return Belief(*np.hstack(parts))


def _input_matrix(
    section: DisturbanceSection,
    states: int,
    constants: Collection[str],
    known: Collection[str],
    key: str,
) -> list[list[str]]:
    rows = section.B or section.g
    if not rows or (section.B and section.g):
        raise InputError(f"{key} needs either the matrix B or the formulas g")
    letter, allowed = ("B", constants) if section.B else ("g", known)
    _check_formulas(rows, states, len(section.inputs or rows[0]), allowed, f"{key}.{letter}")
    return rows


def _check_formulas(
    rows: list[list[str]], height: int, width: int, names: Collection[str], key: str
) -> None:
    shapes.check_matrix(rows, height, width, key)
    for j, row in enumerate(rows):
        for k, entry in enumerate(row):
            formulas.parse(entry, names, f"{key}[{j}][{k}]")


def _basis(section: BasisSection, file: GameFile, names: Sequence[str], key: str) -> bases.Basis:
    needed = _BASIS_KEYS.get(section.kind)
    given = section.model_dump(exclude_none=True, exclude={"kind"})
    if needed and needed not in given:
        raise InputError(f"{key}.{needed} is missing; a {section.kind} basis needs it")
    for name in given.keys() - {needed, "width" if section.kind == "radial" else None}:
        raise InputError(f"{key}.{name} means nothing to a {section.kind} basis; remove it")
    if section.terms:
        for k, term in enumerate(section.terms):
            formulas.parse(term, formulas.scope(names, names, _named(file)), f"{key}.terms[{k}]")
        return bases.FormulaBasis(section.terms, _named(file), names, f"{key}.terms")
    if not needed:
        return bases.Quadratic(full=section.kind == "quadratic")
    kinds = {"polynomial": bases.Polynomial, "legendre": bases.Legendre, "radial": bases.Radial}
    try:
        basis: bases.Basis = kinds[section.kind](**given)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return basis
