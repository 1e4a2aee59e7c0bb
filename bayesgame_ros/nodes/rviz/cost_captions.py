"""Writes each player's state cost beside the workspace, or above the plots."""

from collections.abc import Sequence

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.config.wording import plus_minus, title
from bayesgame_ros.game.player import Role
from bayesgame_ros.inference.levels import BAND_SIGMAS
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.nodes.rviz import theme
from bayesgame_ros.nodes.rviz.canvas import Canvas
from bayesgame_ros.nodes.rviz.workspace_scene import ARROW_WIDTH

# The view has room for this much text.
_MOST_PLAYERS = 4
_MOST_WEIGHTS = 8

# The captions to the left and the right of the workspace, in view units.
_SIDE_COLUMNS = (-1.3, 1.3)
_SIDE_TOP = 0.62
_SIDE_ROW_HEIGHT = 0.8
_SIDE_NAME_HEIGHT = 0.12
_SIDE_LINE_HEIGHT = 0.08

# The arrow below such a caption, which gives the scale of that player's inputs.
_KEY_DROP = 0.22
"""The distance from the player's name to the arrow, besides the lines of weights."""
_KEY_LENGTH = 0.25
"""The length of the arrow before its value is rounded to one digit."""
_KEY_TEXT_GAP = 0.16
_KEY_TEXT_HEIGHT = 0.07

# The captions above the plots, in view units.
_HEADER_WIDTH = 3.4
_HEADER_NAME_Y = 1.03
_HEADER_NAME_HEIGHT = 0.09
_HEADER_WEIGHTS_Y = 0.95
_HEADER_LINE_HEIGHT = 0.065
_HEADER_HALF_LINE = 0.033
"""A text is placed by its centre, so each line moves it down by about half a line."""
_HEADER_MOST_LINES = 4


def draw_beside_workspace(canvas: Canvas, setup: Setup, posteriors: Sequence[Posterior]) -> None:
    """Write each player's name and weights, and draw the key to that player's arrow."""
    roles = setup.game.roles
    most_lines = _MOST_WEIGHTS // (1 + len(roles) // 3)  # From three on, they share a column.
    for player, (role, posterior) in enumerate(zip(roles[:_MOST_PLAYERS], posteriors)):
        row, column = divmod(player, len(_SIDE_COLUMNS))
        x = _SIDE_COLUMNS[column]
        y = _SIDE_TOP - _SIDE_ROW_HEIGHT * row
        colour = theme.player_colour(player)
        lines = _describe_weights(setup, role, posterior)[:most_lines]
        text_height = _SIDE_LINE_HEIGHT * len(lines)

        canvas.text("costs", role.name, canvas.at(x, y), colour, _SIDE_NAME_HEIGHT)
        centre = canvas.at(x, y - _SIDE_NAME_HEIGHT - text_height / 2)
        canvas.text("costs", "\n".join(lines), centre, colour, _SIDE_LINE_HEIGHT)
        _draw_arrow_key(canvas, setup, role, colour, x, y - _KEY_DROP - text_height)


def draw_above_plots(canvas: Canvas, setup: Setup, posteriors: Sequence[Posterior]) -> None:
    """Write each player's name and weights, with the players side by side."""
    roles = setup.game.roles[:_MOST_PLAYERS]
    per_line = 2 if len(roles) <= 2 else 1
    for player, (role, posterior) in enumerate(zip(roles, posteriors)):
        x = _HEADER_WIDTH * ((player + 0.5) / len(roles) - 0.5)
        colour = theme.player_colour(player)
        weights = _describe_weights(setup, role, posterior)[: per_line * _HEADER_MOST_LINES]
        lines = [",  ".join(weights[k : k + per_line]) for k in range(0, len(weights), per_line)]

        canvas.text("costs", role.name, canvas.at(x, _HEADER_NAME_Y), colour, _HEADER_NAME_HEIGHT)
        centre = canvas.at(x, _HEADER_WEIGHTS_Y - _HEADER_HALF_LINE * len(lines))
        canvas.text("costs", "\n".join(lines), centre, colour, _HEADER_LINE_HEIGHT)


def _describe_weights(setup: Setup, role: Role, posterior: Posterior) -> list[str]:
    """Return a text such as `angle²: 2.0 ± 0.1` for each of the first weights of Q."""
    std = posterior.std
    texts = []
    for weight in range(role.size)[role.q][:_MOST_WEIGHTS]:
        mean, spread = plus_minus(posterior.mean[weight], BAND_SIGMAS * std[weight])
        texts.append(f"{title(setup, role, role.names[weight])}: {mean} ± {spread}")
    return texts


def _draw_arrow_key(
    canvas: Canvas, setup: Setup, role: Role, colour: str, x: float, y: float
) -> None:
    """Draw the arrow of a round input with its tip at (x, y), and write that input beside it."""
    metres_per_input = setup.file.view.arrow_scale
    round_input = float(f"{_KEY_LENGTH * canvas.scale / metres_per_input:.0e}")
    vector = np.array([round_input * metres_per_input, 0, 0])
    namespace = f"input {role.name}"
    canvas.arrow(namespace, canvas.at(x, y) - vector, vector, colour, ARROW_WIDTH)

    unit = setup.quantities[setup.game.states + role.inputs.start].unit
    centre = canvas.at(x + _KEY_TEXT_GAP, y)
    canvas.text(namespace, f"{round_input:g} {unit}", centre, theme.GREY, _KEY_TEXT_HEIGHT)
