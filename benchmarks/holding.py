"""Whether forecasts hold: on real logs beside a model-free baseline, and in hostile simulations."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bayesgame_ros.numerics import Array
from benchmarks import head_to_head
from benchmarks.forecast_scores import SETTLED, Score, forecasts_of, score, score_baseline, widening
from benchmarks.forecast_trials import (
    LOGS,
    SHARED,
    Trial,
    changed_cost,
    ideal,
    random_walk,
    real_trials,
    wrong_mass,
    wrong_plant,
)
from benchmarks.tables import header, row

__all__ = [
    "LOGS",
    "Score",
    "changed_cost",
    "forecasts_of",
    "ideal",
    "random_walk",
    "real_trials",
    "report",
    "score",
    "widening",
    "wrong_mass",
    "wrong_plant",
]


def report(seeds: int = 10) -> Iterator[str]:
    if SHARED.is_dir():
        yield from _real_logs()
    else:
        yield f"The logs in {SHARED} are absent."
    yield from _simulations(seeds)
    yield from head_to_head.report(seeds)


def _real_logs() -> Iterator[str]:
    titles = "error", "width", "inside", "worst", "model-free: error", "width", "inside"
    yield header("logs", *titles, "preview: error", "inside")
    for name in LOGS:
        runs = [(setup, s, forecasts_of(setup, s)) for setup, s in real_trials(name)]
        ours = np.array([score(samples, forecasts) for _, samples, forecasts in runs])
        theirs = np.array([score_baseline(*run) for run in runs])
        previewed = real_trials(name, "forecast.reference=preview")
        planned = np.array([score(s, forecasts_of(setup, s)) for setup, s in previewed])
        worst = f"{ours[:, 2].min():.0%}"
        yield row(name, *_cells(ours), worst, *_cells(theirs), *_cells(planned)[::2])


def _simulations(seeds: int) -> Iterator[str]:
    yield header("simulation", "error", "width", "inside", "worst")
    cases: list[tuple[str, Callable[[int], Trial], Sequence[float]]] = [
        ("Random-walk reference", random_walk, [SETTLED]),
        ("Wheel 20% off, with habits and sines", wrong_plant, [SETTLED]),
        ("Mass 20% off, with steps", wrong_mass, [SETTLED]),
        ("Cost changes at 30 s", changed_cost, [SETTLED, 30]),
        ("Ideal players at rest", ideal, [SETTLED]),
    ]
    for label, make, starts in cases:
        runs = [
            (samples, forecasts_of(setup, samples)) for setup, samples in map(make, range(seeds))
        ]
        for since in starts:
            scores = np.array([score(*run, since) for run in runs])
            name = label if since == SETTLED else "The same, from the change on"
            yield row(name, *_cells(scores), f"{scores[:, 2].min():.0%}")
    ratios = [widening(*ideal(seed)) for seed in range(seeds)]
    yield (
        f"\nIdeal players: {np.median(ratios):.2f} times as wide as the posterior's envelope, "
        f"and {max(ratios):.2f} at most."
    )


def _cells(scores: Array) -> list[str]:
    error, width, inside = np.median(scores, axis=0)
    return [f"{error:.2f}", f"{width:.2f}", f"{inside:.0%}"]
