"""The paper's four figures, from the product's own code."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from bayesgame_ros.config import load_game
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.inference.history import History
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.viz import figures


def reproduce(out: Path) -> tuple[list[Path], Forecast]:
    """Write the figures; return their paths, and the forecast that carries the paper's ε."""
    drawn, forecast = _linear_quadratic()
    drawn["value_functions"] = _value_functions()
    out.mkdir(parents=True, exist_ok=True)
    for name, figure in drawn.items():
        figure.savefig(out / f"{name}.png", dpi=150)
    return [out / f"{name}.png" for name in drawn], forecast


def _linear_quadratic() -> tuple[dict[str, Any], Forecast]:
    setup, history = load_game("lq_paper"), History()
    estimator = Estimator(setup.game, _independent(load_game("lq").priors), setup.estimator_options)
    samples = list(setup.simulate())
    for sample in samples:
        estimator.update(sample)
        history.add(estimator.posteriors)
        if estimator.samples == 30:
            early = estimator.snapshot()._replace(sample=samples[0])
    forecast = setup.forecaster(seed=0).forecast(early)
    drawn = {
        "parameter_convergence": figures.new_figure(12, 3.4),
        "input_forecast": figures.new_figure(9, 3.2),
        "state_forecast": figures.new_figure(9, 5.2),
    }
    figures.draw_convergence(
        drawn["parameter_convergence"],
        setup,
        history.moments,
        [0],
        setup.truth.weights,
        values=True,
    )
    figures.draw_forecasts(drawn["input_forecast"], setup, [forecast], samples[:600], [4, 5])
    figures.draw_forecasts(drawn["state_forecast"], setup, [forecast], samples[:600], range(4))
    return drawn, forecast


def _value_functions() -> Any:
    setup = load_game("nonlinear", ["simulation.state_noise=0", "simulation.input_noise=0"])
    options = dataclasses.replace(setup.estimator_options, method="paper")
    estimator = Estimator(setup.game, _independent(setup.priors), options)
    for sample in itertools.islice(setup.simulate(), 500):
        estimator.update(sample)
    figure = figures.new_figure(6.5, 4)
    figures.draw_values(figure, setup, estimator.posteriors, setup.game.domain, setup.truth.weights)
    return figure


def _independent(priors: list[Prior]) -> list[Prior]:
    """The paper keeps only the variances of its Monte Carlo draws."""
    return [Prior(prior.mean, np.diag(np.diag(prior.covariance))) for prior in priors]
