"""Builds the `Game` that a game file describes.

Each formula is parsed here first, where its key in the file is still known.
"""

from collections.abc import Collection
from typing import NamedTuple

from bayesgame_ros.config.builders import shapes
from bayesgame_ros.config.builders.quantities import state_quantities
from bayesgame_ros.config.schema import BasisSection, DisturbanceSection, GameFile
from bayesgame_ros.errors import InputError
from bayesgame_ros.game import bases, formulas
from bayesgame_ros.game.dynamics import FormulaDynamics, KnownInput
from bayesgame_ros.game.model import MAX_STATES, Game
from bayesgame_ros.game.player import Player

_REQUIRED_BASIS_KEY = {
    "polynomial": "degree",
    "legendre": "degree",
    "radial": "count",
    "formulas": "terms",
}
_OPTIONAL_BASIS_KEY = {"radial": "width"}
_BASIS_CLASSES: dict[str, type[bases.Basis]] = {
    "polynomial": bases.Polynomial,
    "legendre": bases.Legendre,
    "radial": bases.Radial,
}


class _FormulaNames(NamedTuple):
    """The names that a game file's formulas may use."""

    states: tuple[str, ...]
    constants: dict[str, float | str]
    """The value of each constant, and the formula of each definition."""
    in_matrices: Collection[str]
    """Those that depend on no state, and so may stand in A and B."""
    in_formulas: Collection[str]
    """All of them."""


def build_game(file: GameFile) -> Game:
    """Return the game, with its dynamics compiled."""
    _check_states(file)
    names = _collect_names(file)
    drift = _read_drift(file, names)

    players = []
    input_matrices = []
    for name, section in file.players.items():
        key = f"players.{name}"
        input_matrices.append(_read_input_matrix(section, names, key))
        player = Player(
            name=name,
            value_basis=_build_basis(section.value_basis, names, f"{key}.value_basis"),
            cost_basis=_build_basis(section.cost_basis, names, f"{key}.cost_basis"),
            full_r=section.full_r,
            r00=section.r00,
        )
        players.append(player)

    dynamics = FormulaDynamics(
        f=drift, g=input_matrices, constants=names.constants, state_names=names.states
    )
    disturbances = [
        KnownInput(name=name, g=_read_input_matrix(section, names, f"disturbances.{name}"))
        for name, section in file.disturbances.items()
    ]
    return Game(
        dynamics=dynamics,
        players=players,
        domain=file.domain,
        angles=[j for j, state in enumerate(state_quantities(file)) if state.angle],
        acts_on=file.dynamics.acts_on,
        disturbances=disturbances,
    )


def _check_states(file: GameFile) -> None:
    if (file.dynamics.A is None) == (file.dynamics.f is None):
        raise InputError("dynamics needs either the matrix A or the formulas f")
    if not 0 < file.state_count <= MAX_STATES:
        raise InputError(f"dynamics has {file.state_count} states; the limit is 1 to {MAX_STATES}")
    numbered = [f"x{j}" for j in range(file.state_count)]
    for j, name in enumerate(file.state_names):
        if name in numbered and name != numbered[j]:
            raise InputError(f"states[{j}] is named {name}, which in formulas is another state")


def _collect_names(file: GameFile) -> _FormulaNames:
    """Return the names of the states, constants and definitions, none of which may clash."""
    states = file.state_names
    state_aliases = list(formulas.scope(states, states, constants={}))
    for name in file.constants:
        if name in state_aliases:
            raise InputError(f"constants.{name} has the name of a state; rename it")
    stateless = formulas.check_definitions(file.definitions, file.constants, state_aliases)
    return _FormulaNames(
        states=states,
        constants={**file.constants, **file.definitions},
        in_matrices=[*file.constants, *stateless],
        in_formulas=[*state_aliases, *file.constants, *file.definitions],
    )


def _read_drift(file: GameFile, names: _FormulaNames) -> list[str]:
    """Return one formula of f per state."""
    n = len(names.states)
    a = file.dynamics.A
    if a is not None:
        _check_formula_matrix(a, n, n, names.in_matrices, "dynamics.A")
        return [" + ".join(f"({entry})*x{j}" for j, entry in enumerate(row)) for row in a]
    f = file.dynamics.f or []
    if len(f) != n:
        raise InputError(f"dynamics.f has {len(f)} formulas; give {n}, one per state")
    for j, formula in enumerate(f):
        formulas.parse(formula, names.in_formulas, f"dynamics.f[{j}]")
    return f


def _read_input_matrix(
    section: DisturbanceSection, names: _FormulaNames, key: str
) -> list[list[str]]:
    """Return the formulas of a player's or a disturbance's g: (states, inputs)."""
    rows = section.B or section.g
    if not rows or (section.B and section.g):
        raise InputError(f"{key} needs either the matrix B or the formulas g")
    height = len(names.states)
    width = len(section.inputs or rows[0])
    if section.B:
        _check_formula_matrix(rows, height, width, names.in_matrices, f"{key}.B")
    else:
        _check_formula_matrix(rows, height, width, names.in_formulas, f"{key}.g")
    return rows


def _check_formula_matrix(
    rows: list[list[str]], height: int, width: int, allowed: Collection[str], key: str
) -> None:
    shapes.check_matrix(rows, height, width, key)
    for j, row in enumerate(rows):
        for k, entry in enumerate(row):
            formulas.parse(entry, allowed, f"{key}[{j}][{k}]")


def _build_basis(section: BasisSection, names: _FormulaNames, key: str) -> bases.Basis:
    arguments = section.model_dump(exclude_none=True, exclude={"kind"})
    _check_basis_keys(section.kind, arguments, key)
    if section.kind in ("quadratic", "diagonal"):
        return bases.Quadratic(full=section.kind == "quadratic")
    if section.terms:
        for k, term in enumerate(section.terms):
            formulas.parse(term, names.in_formulas, f"{key}.terms[{k}]")
        return bases.FormulaBasis(
            terms=section.terms,
            constants=names.constants,
            state_names=names.states,
            where=f"{key}.terms",
        )
    try:
        return _BASIS_CLASSES[section.kind](**arguments)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _check_basis_keys(kind: str, given: Collection[str], key: str) -> None:
    required = _REQUIRED_BASIS_KEY.get(kind)
    if required and required not in given:
        raise InputError(f"{key}.{required} is missing; a {kind} basis needs it")
    for name in given:
        if name not in (required, _OPTIONAL_BASIS_KEY.get(kind)):
            raise InputError(f"{key}.{name} means nothing to a {kind} basis; remove it")
