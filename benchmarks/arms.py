"""Whether samples wait in large games: the node's own time from a last message until taken in."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.growth import write_arm
from benchmarks.latency import ESTIMATOR, driven


def measure(seconds: int = 60) -> dict[str, float]:
    """With `publish_rate` 100 and forecasts at 5 Hz. Each p99 is over all samples of its run."""
    ratios: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for key, joints, rate, span in (
            ("arm", 7, 1000, seconds),
            ("large_arm", 12, 500, seconds // 2),
        ):
            _, baseline = _run("lq", rate, span, folder)
            ratios[f"{key}_lost"], tail = _run(write_arm(folder, joints), rate, span, folder)
            ratios[f"{key}_p99_vs_lq"] = tail / baseline
    for key, module in (("lost_at_3_khz", ESTIMATOR), ("relay_lost_at_3_khz", "benchmarks.relay")):
        with driven(module, overrides=["simulation.rate=3000"], forecast_rate=5) as driver:
            load = driver.drive(3000, seconds // 6)
        # A publisher that cannot keep the rate must not pass for a node that can.
        ratios[key] = load.lost + seconds // 6 * max(round(2970 - load.rate), 0)
    return ratios


def _run(config: str, rate: int, seconds: int, folder: Path) -> tuple[int, float]:
    path, keys = folder / "latencies", [f"simulation.rate={rate}"]
    with driven(
        "benchmarks.timed", config, keys, 5, publish_rate=100, latencies=str(path)
    ) as driver:
        lost = driver.drive(rate, seconds).lost
    return lost, float(np.percentile(np.fromfile(path, np.int64)[-rate * seconds :], 99))
