"""The paper's four figures, from the product's own code."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayesgame_ros.config import load_game
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster, ForecastOptions
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.inference.history import History
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Array
from bayesgame_ros.support.palette import colour
from bayesgame_ros.viz.report import figures

_NOISE = 0.001  # Of lq_paper's Σ. The paper leaves Σ open, and its data have no noise.


class _Equilibria(Forecaster):
    """Draws player 1's weights again until they could be an equilibrium's: R is positive, and the
    loop is stable. The certificate holds for any distribution of draws, and so for this one."""

    def _draw(
        self, posteriors: Sequence[Posterior], count: int, options: ForecastOptions
    ) -> list[Array | None]:
        game, (first, second), kept = self.game, self.game.roles, list[Array]()
        assert game.matrices
        a, b = game.matrices
        unit = np.eye(game.states)
        rest = a + b[:, second.inputs] @ game.policy(second, options.weights[second.name], unit).T
        pushes = game.input_gradients(first, unit)
        while len(kept) < count:
            drawn, known = super()._draw(posteriors, count, options)
            for weights in np.transpose(np.asarray(drawn)):
                r = np.diag(first.r_matrix(weights[first.r]))
                loop = rest - b[:, first.inputs] @ (pushes @ weights[first.value] / (2 * r)).T
                kept += [weights] * bool(r.min() > 0 and np.linalg.eigvals(loop).real.max() < 0)
        return [np.ascontiguousarray(np.array(kept[:count]).T), known]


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
    noise = {name: _NOISE * each for name, each in setup.estimator_options.noise.items()}
    options = dataclasses.replace(setup.estimator_options, noise=noise)
    estimator = Estimator(setup.game, _independent(load_game("lq").priors), options)
    samples = list(setup.simulate())
    for sample in samples:
        estimator.update(sample)
        history.add(estimator.posteriors)
        if estimator.samples == 30:
            early = estimator.snapshot()._replace(sample=samples[0])
    forecast = _Equilibria(setup.game, setup.forecast_options, seed=0).forecast(early)
    drawn = {
        "parameter_convergence": figures.new_figure(12, 3.4),
        "input_forecast": _fans(
            forecast, samples, range(4, 6), ["$u_{1,1}$", "$u_{1,2}$"], "inputs of player 1"
        ),
        "state_forecast": _fans(
            forecast, samples, range(4), [f"$x_{j}$" for j in (1, 2, 3, 4)], "states"
        ),
    }
    figures.draw_convergence(
        drawn["parameter_convergence"],
        setup,
        history.moments,
        [0],
        setup.truth.weights,
        values=True,
    )
    return drawn, forecast


def _fans(
    forecast: Forecast, samples: Sequence[Sample], signals: range, names: Sequence[str], label: str
) -> Any:
    """All signals on one pair of axes, each in its colour."""
    figure, true = (
        figures.new_figure(7.5, 4.2),
        [s for s in samples if s.stamp <= forecast.times[-1] * 1e9],
    )
    axes, path = (
        figure.subplots(),
        np.array([[*s.state, *np.ravel(np.array(s.inputs))] for s in true]),
    )
    for order, (j, name) in enumerate(zip(signals, names)):
        mean, lower, upper, *envelope = forecast.curves[:, :, j]
        hue, times = colour(order), [sample.stamp / 1e9 for sample in true]
        axes.plot(times, path[:, j], color=hue, linewidth=4, alpha=0.45, label=name)
        axes.plot(forecast.times, mean, color=hue, linewidth=1.2)
        axes.fill_between(forecast.times, lower, upper, color=hue, alpha=0.2, linewidth=0)
        axes.plot(forecast.times, np.transpose(envelope), color=hue, linewidth=1, linestyle="--")
    figures.style(axes, "time (s)", label)
    axes.legend(frameon=False, ncols=len(names))
    keys = [
        Line2D([], [], color="grey", linewidth=4, alpha=0.45, label="true"),
        Line2D([], [], color="grey", label="posterior mean"),
        Patch(color="grey", alpha=0.2, label="95% region"),
        Line2D([], [], color="grey", linestyle="--", label="certified envelope"),
    ]
    figures.legend(figure, keys)
    return figure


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
