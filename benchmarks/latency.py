"""The time from a sample's last input to its posteriors, against a node that computes nothing."""

import numpy as np

from bayesgame_ros.numerics import Array
from benchmarks.driver import ESTIMATOR, Driver, driven


def measure(rounds: int = 3, turns: int = 4) -> dict[str, float]:
    """At 1 kHz with the default estimator, in turns of two seconds.

    A percentile is the median over the turns, so that one stall of the machine cannot set it.
    """
    relay, plain, forecasting = [], [], []
    for _ in range(rounds):
        with driven("benchmarks.relay") as driver:
            relay += [_percentiles(driver) for _ in range(turns)]
        with driven(ESTIMATOR) as driver:
            for _ in range(turns):
                driver.set_forecast_rate(0)
                plain.append(_percentiles(driver))
                driver.set_forecast_rate(10)
                forecasting.append(_percentiles(driver))
    (baseline, _), (_, without), (median, tail) = np.median([relay, plain, forecasting], axis=1)
    return {
        "latency_vs_relay": median / baseline,
        "latency_ms": 1e3 * median,
        "p99_with_vs_without_forecast": tail / without,
    }


def _percentiles(driver: Driver) -> Array:
    return np.percentile(driver.drive(1000, 2).latencies, [50, 99])
