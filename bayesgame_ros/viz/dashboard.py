"""Pages like the window's as still pictures, for programs that have no Qt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from bayesgame_ros.config import Setup
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.history import Moment
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.viz.report import figures

PAGES = ("Weights", "Correlation", "Value", "Forecast")


class Scene(NamedTuple):
    setup: Setup
    moments: Sequence[Moment]
    posteriors: Sequence[Posterior]
    samples: Sequence[Sample]
    forecasts: Sequence[Forecast]


def render(scene: Scene, page: str, width: int, height: int, scale: float = 1.0) -> np.ndarray:
    """RGBA pixels of one page."""
    setup, players = scene.setup, range(len(scene.posteriors))
    figure = figures.new_figure(width / 100, height / 100)
    figure.set_dpi(100 * scale)
    if page == "Weights" and len(scene.moments) > 1:
        figures.draw_convergence(figure, setup, scene.moments, players, values=True)
    elif page == "Correlation":
        parts = figure.subfigures(*figures.grid_shape(len(players), 3), squeeze=False)
        for part, posterior in zip(parts.flat, scene.posteriors):
            figures.draw_correlation(part, posterior)
    elif page == "Value":
        reach = figures.visited_range(setup, scene.samples)
        figures.draw_values(figure, setup, scene.posteriors, reach, columns=2)
    elif page == "Forecast" and scene.forecasts and scene.samples:
        newest = scene.forecasts[-1]  # And one whose horizon has passed, to compare with the past.
        then = newest.stamp - newest.times[-1] * NANOSECONDS
        passed = [f for f in scene.forecasts if 0 <= then - f.stamp < NANOSECONDS]
        shown = [*passed[-1:], newest]
        since = min(shown[0].stamp, then, scene.samples[-1].stamp)
        samples = [sample for sample in scene.samples if sample.stamp >= since]
        figures.draw_forecasts(figure, setup, shown, samples, range(len(setup.quantities)), 4)
    else:
        waiting = "a forecast" if page == "Forecast" else "samples"
        figure.text(0.5, 0.5, f"Waiting for {waiting}", ha="center", color="grey")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())
