"""The time from a sample's last input to its posteriors, against a node that computes nothing."""

import numpy as np

from bayesgame_ros.numerics import Array
from benchmarks.driver import ESTIMATOR, RELAY, Driver, driven

_SAMPLE_RATE = 1000
_FORECAST_RATE = 10
_TURN_SECONDS = 2  # Short turns alternate, so that a change in the machine's load hits all alike.


def measure(rounds: int = 3, turns: int = 4) -> dict[str, float]:
    """Return the latencies of the default estimator, with forecasts and without."""
    relay = []
    without_forecasts = []
    with_forecasts = []
    for _ in range(rounds):
        with driven(RELAY) as driver:
            relay += [_run_turn(driver) for _ in range(turns)]
        with driven(ESTIMATOR) as driver:
            for _ in range(turns):
                driver.set_forecast_rate(0)
                without_forecasts.append(_run_turn(driver))
                driver.set_forecast_rate(_FORECAST_RATE)
                with_forecasts.append(_run_turn(driver))
    median = _percentile(with_forecasts, 50)
    tail = _percentile(with_forecasts, 99)
    return {
        "latency_vs_relay": median / _percentile(relay, 50),
        "latency_ms": 1e3 * median,
        "p99_with_vs_without_forecast": tail / _percentile(without_forecasts, 99),
    }


def advice_ratios(rounds: int = 3, turns: int = 3) -> tuple[float, float]:
    """Return the median latency with advice over that without, and the same for the p99."""
    advice = (
        "advice={robot: player2, partner: player1, team_cost: {Q: [5, 5, 5, 5]},"
        " min_cost: {Q: [0.5, 0.5, 0.5, 0.5]}}"
    )
    plain: list[Array] = []
    advised: list[Array] = []
    for _ in range(rounds):
        for latencies, overrides in ((plain, []), (advised, [advice])):
            with driven(ESTIMATOR, overrides=overrides, forecast_rate=_FORECAST_RATE) as driver:
                _run_turn(driver)  # The advisor's process is still starting.
                latencies += [_run_turn(driver) for _ in range(turns)]
    median, tail = (_percentile(advised, p) / _percentile(plain, p) for p in (50, 99))
    return median, tail


def _run_turn(driver: Driver) -> Array:
    return driver.drive(_SAMPLE_RATE, _TURN_SECONDS).latencies


def _percentile(turns: list[Array], percent: float) -> float:
    """Return the median over the turns' percentiles, which one stall of the machine cannot set."""
    return float(np.median([np.percentile(latencies, percent) for latencies in turns]))
