"""The names and units of a game's states, inputs and disturbances."""

from collections.abc import Sequence

from bayesgame_ros.config.schema import GameFile, Quantity
from bayesgame_ros.errors import InputError
from bayesgame_ros.game.dynamics import KnownInput
from bayesgame_ros.game.model import Game


def build_quantities(file: GameFile, game: Game) -> list[Quantity]:
    """Return the states and then all inputs. No two signals may share a name."""
    inputs = _input_quantities(file, game)
    names = state_and_disturbance_names(file, game) + [quantity.name for quantity in inputs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two states, inputs or disturbances are named '{name}'; rename one")
    return state_quantities(file) + inputs


def state_quantities(file: GameFile) -> list[Quantity]:
    """Return the states."""
    return file.states or [Quantity(name=name) for name in file.state_names]


def disturbance_quantities(file: GameFile, disturbance: KnownInput) -> list[Quantity]:
    """Return a disturbance's entries. By default one has its name, and several are numbered."""
    listed = file.disturbances[disturbance.name].inputs
    if listed:
        return listed
    if disturbance.size == 1:
        return [Quantity(name=disturbance.name)]
    return [Quantity(name=f"{disturbance.name}_{k}") for k in range(disturbance.size)]


def state_and_disturbance_names(file: GameFile, game: Game) -> list[str]:
    """Return the names of the states, and then of the entries of all disturbances."""
    names = list(file.state_names)
    for disturbance in game.disturbances:
        names += [quantity.name for quantity in disturbance_quantities(file, disturbance)]
    return names


def index_of(quantities: Sequence[Quantity], name: str, key: str) -> int:
    """Return the place of the quantity that the key names."""
    names = [quantity.name for quantity in quantities]
    if name not in names:
        raise InputError(f"{key}: there is no '{name}'; use one of {', '.join(names)}")
    return names.index(name)


def _input_quantities(file: GameFile, game: Game) -> list[Quantity]:
    """Return all inputs. By default the first player's are named u1_0, u1_1, ..."""
    quantities = []
    for number, role in enumerate(game.roles, start=1):
        numbered = [Quantity(name=f"u{number}_{k}") for k in range(role.input_size)]
        quantities += file.players[role.name].inputs or numbered
    return quantities
