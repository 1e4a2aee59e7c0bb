"""One HTML file that tells a run's story, and needs no network."""

import base64
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from scipy import special

from bayesgame_ros import __version__
from bayesgame_ros.config import Setup
from bayesgame_ros.config.wording import list_habits, meaning, plus_minus
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference import levels
from bayesgame_ros.inference.history import Moment
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.viz.report import figures


class Run(NamedTuple):
    setup: Setup
    summary: dict[str, Any]
    moments: Sequence[Moment]
    posteriors: Sequence[Posterior]
    samples: Sequence[Sample]
    forecasts: Sequence[Forecast]
    truth: Sequence[Array] | None = None
    rebuilt: Sequence[Array] = ()
    """Rows [seconds, inputs], for a game with an unmeasured one."""


def convergence_figure(run: Run) -> Any:
    players = range(len(run.posteriors))
    figure = figures.new_figure(9.5, 0.4 + 2.5 * len(players))
    figures.draw_convergence(figure, run.setup, run.moments, players, run.truth)
    return figure


def write_report(run: Run, path: Path) -> None:
    setup, game = run.setup, run.setup.game
    signals, reach = range(len(setup.quantities)), figures.visited_range(setup, run.samples)
    fans = _apart(run.forecasts, run.samples[-1].stamp)
    pictures = {
        "convergence": _embed(convergence_figure(run)),
        "inputs": _picture(
            game.inputs, 2, figures.draw_inputs, setup, run.samples, run.posteriors, run.rebuilt
        ),
        "values": _picture(
            1, 1, figures.draw_values, setup, run.posteriors, reach, run.truth, row=2.8
        ),
    }
    if fans:
        arguments = setup, fans, run.samples, signals
        pictures["forecasts"] = _picture(len(signals), 2, figures.draw_forecasts, *arguments)
    costs = {
        role.name: [
            (
                role.names[k],
                meaning(setup, role, role.names[k]),
                *plus_minus(posterior.mean[k], 2 * posterior.std[k]),
                f"{run.truth[i][k]:.4g}" if run.truth else None,
            )
            for k in range(role.size)[role.cost]
        ]
        for i, (role, posterior) in enumerate(zip(game.roles, run.posteriors))
    }
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    page = template.render(
        summary=run.summary,
        costs=costs,
        habits={
            role.name: list_habits(
                setup, role, run.summary["players"][role.name]["habits"], bool(run.truth)
            )
            for role in game.roles
        },
        pictures=pictures,
        shortfall=_shortfall(run.summary["forecast"]),
        setup=setup,
        truth=bool(run.truth),
        hidden=len(setup.quantities) - len(signals[: figures.MOST_PANELS]),
        version=__version__,
    )
    path.write_text(page, encoding="utf-8")


def _shortfall(forecast: dict[str, Any] | None) -> str:
    """Whether forecasts held less often than asked: "", "slight", or "clear" by a binomial test.

    They overlap, so that test errs on the side of "clear".
    """
    if (
        not forecast
        or not forecast["scored"]
        or forecast["realised_coverage"] >= 1 - forecast["epsilon"]
    ):
        return ""
    held = round(forecast["realised_coverage"] * forecast["scored"])
    chance = special.bdtr(held, forecast["scored"], 1 - forecast["epsilon"])
    return "clear" if chance < levels.WIDENING else "slight"


def _apart(forecasts: Sequence[Forecast], end: int) -> list[Forecast]:
    """Forecasts that do not overlap, from half a second on, when the prior no longer hides all."""
    chosen: list[Forecast] = []
    free = forecasts[0].stamp + NANOSECONDS // 2 if forecasts else 0
    for forecast in forecasts:
        horizon = round(forecast.times[-1] * NANOSECONDS)
        if free <= forecast.stamp <= end - horizon // 2:
            chosen.append(forecast)
            free = forecast.stamp + max(horizon * 11 // 10, (end - forecasts[0].stamp) // 12)
    return chosen or list(forecasts[-1:])


def _picture(
    panels: int, columns: int, draw: Callable[..., None], *arguments: Any, row: float = 1.9
) -> str:
    figure = figures.new_figure(9.5, 0.6 + row * figures.grid_shape(panels, columns)[0])
    draw(figure, *arguments)
    return _embed(figure)


def _embed(figure: Any) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
