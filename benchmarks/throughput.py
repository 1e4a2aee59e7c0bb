"""The rates that the node holds without losing a sample, with forecasts at 10 Hz."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.driver import ESTIMATOR, Driver, driven
from benchmarks.growth import write_arm
from benchmarks.tables import header, row


def report() -> Iterator[str]:
    yield header(
        "states",
        "asked (Hz)",
        "sent (Hz)",
        "seconds",
        "samples lost",
        "median latency (ms)",
        "memory growth",
    )
    with driven(ESTIMATOR, forecast_rate=10) as driver:
        yield _row(driver, 4, 1000, 60)
        for rate in (1500, 2000, 2500, 3000, 5000):
            yield _row(driver, 4, rate, 10)
    with (
        tempfile.TemporaryDirectory() as folder,
        driven(ESTIMATOR, write_arm(Path(folder), 6), forecast_rate=10) as driver,
    ):
        yield _row(driver, 12, 500, 20)


def _row(driver: Driver, states: int, rate: int, seconds: int) -> str:
    load = driver.drive(rate, seconds)
    latency = "" if load.lost else f"{1e3 * np.median(load.latencies):.1f}"
    return row(
        states, rate, f"{load.rate:.0f}", seconds, load.lost, latency, f"{load.memory_growth:.2f}"
    )
