"""Whether large games keep up: lost samples, waits, and the age of the posteriors."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.driver import ESTIMATOR, driven
from benchmarks.growth import write_arm


class _Run(NamedTuple):
    """The times are 99th percentiles over the whole run, in milliseconds."""

    lost: int
    intake: float
    """From a sample's last message until the node has taken it in, by the node's own clock."""
    published: float
    """From that message's publisher until a subscriber has posteriors that count the sample."""
    age: float
    """Of a posterior's numbers, when a subscriber gets them."""


def measure(seconds: int = 60) -> dict[str, float]:
    """Compare each arm with four states, with `publish_rate` 100 and forecasts at 5 Hz."""
    figures: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for key, game, rate, span in (
            ("arm", "arm", 1000, seconds),
            ("large_arm", write_arm(folder, 12), 500, seconds // 2),
        ):
            small = _run("lq", rate, span, folder)
            large = _run(game, rate, span, folder)
            figures |= {
                f"{key}_lost": large.lost,
                f"{key}_p99_vs_lq": large.intake / small.intake,
                f"{key}_published_p99_vs_lq": large.published / small.published,
                f"{key}_published_p99_ms": large.published,
                f"{key}_age_p99_vs_lq": large.age / small.age,
                f"{key}_age_p99_ms": large.age,
            }
    figures["lost_at_3_khz"] = _lost_at_3_khz(ESTIMATOR, seconds // 6)
    figures["relay_lost_at_3_khz"] = _lost_at_3_khz("benchmarks.relay", seconds // 6)
    return figures


def _run(game: str, rate: int, seconds: int, folder: Path) -> _Run:
    path = folder / "latencies"
    keys = [f"simulation.rate={rate}"]
    with driven("benchmarks.timed", game, keys, 5, publish_rate=100, latencies=str(path)) as driver:
        load = driver.drive(rate, seconds)
    intake = np.fromfile(path, np.int64)[-rate * seconds :] / 1e9
    tails = [1e3 * float(np.percentile(each, 99)) for each in (intake, load.latencies, load.ages)]
    return _Run(load.lost, *tails)


def _lost_at_3_khz(module: str, seconds: int) -> int:
    with driven(module, overrides=["simulation.rate=3000"], forecast_rate=5) as driver:
        load = driver.drive(3000, seconds)
    # A publisher that cannot keep the rate must not pass for a node that can.
    return load.lost + seconds * max(round(2970 - load.rate), 0)
