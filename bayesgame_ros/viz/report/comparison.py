"""One figure for several logs, since studies compare people and conditions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesgame_ros.config import Setup
from bayesgame_ros.config.wording import title
from bayesgame_ros.support.palette import colour
from bayesgame_ros.viz.report import figures

_MOST_WEIGHTS = 8


def comparison_figure(setup: Setup, summaries: Mapping[str, Mapping[str, Any]]) -> Any:
    """A row for each log, and a panel for each weight of Q and for the first input's habits."""
    roles, estimates = setup.game.roles, dict[str, list[tuple[int, int, float, float]]]()
    for i, role in enumerate(roles):
        for row, summary in enumerate(summaries.values()):
            player = summary["players"][role.name]
            for k in range(role.size)[role.q][:_MOST_WEIGHTS]:
                name = f"cost of {title(setup, role, role.names[k])}"
                estimates.setdefault(name, []).append((i, row, player["mean"][k], player["std"][k]))
            for habit in ("delay", "feedforward"):
                mean, std = (np.ravel(player["habits"][habit][part])[0] for part in ("mean", "std"))
                name = f"{habit}{' (s)' * (habit == 'delay')}"
                estimates.setdefault(name, []).append((i, row, mean, std))
    rows, columns = figures.grid_shape(len(estimates), 4)
    height = 0.7 + len(summaries) * (0.16 + 0.08 * len(roles))
    figure = figures.new_figure(2 + 2.3 * columns, 0.5 + rows * height)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    logs = list(summaries.values())
    for axes, (name, points) in zip(grid, estimates.items()):
        figures.style(axes, "", "", name)
        axes.axvline(0, color="#BBBBBB", linewidth=0.8)
        for i, row, mean, std in points:
            face = "white" if logs[row]["players"][roles[i].name]["warnings"] else colour(i)
            height = row + 0.6 * ((i + 0.5) / len(roles) - 0.5)
            axes.errorbar(mean, height, xerr=2 * std, fmt="o", color=colour(i), mfc=face, ms=5)
        axes.margins(x=0.08)
    for axes in grid[len(estimates) :]:
        axes.set_axis_off()
    grid[0].set_yticks(range(len(logs)), [figures.plain(name) for name in summaries])
    grid[0].set_ylim(len(logs) - 0.5, -0.5)
    keys = [(role.name, colour(i), colour(i)) for i, role in enumerate(roles)]
    keys.append(("has a warning; bars are ± 2σ", "grey", "white"))
    handles = [
        grid[0].plot([], [], "o", color=c, mfc=f, label=figures.plain(n))[0] for n, c, f in keys
    ]
    figures.legend(figure, handles)
    return figure
