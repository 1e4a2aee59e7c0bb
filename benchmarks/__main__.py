"""`python -m benchmarks [SECTION]... [--json]`"""

import importlib
import json
import os

import click
from threadpoolctl import threadpool_limits

from bayesgame_ros.nodes.generate import require_messages

TARGETS = {
    "update_vs_filterpy": ("at least", 5),
    "default_update_vs_filterpy": ("at least", 2),
    "forecast_vs_numpy": ("at least", 8),
    "nonlinear_forecast_vs_numpy": ("at least", 4),
    "calibrated_vs_scenario": ("at least", 10),
    "latency_vs_relay": ("at most", 1.3),
    "p99_with_vs_without_forecast": ("at most", 1.5),
    "arm_lost": ("at most", 0),
    "arm_p99_vs_lq": ("at most", 2),
    "large_arm_lost": ("at most", 0),
    "large_arm_p99_vs_lq": ("at most", 3),
    "lost_at_3_khz": ("at most", 0),
}
SECTIONS = (
    "accuracy",
    "alarms",
    "encoders",
    "envelopes",
    "growth",
    "holding",
    "picture",
    "throughput",
)


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--json", "as_json", is_flag=True, help="Print the ratios as one JSON object.")
def main(sections: tuple[str, ...], as_json: bool) -> None:
    """Without a section, print the speed ratios."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if "throughput" in sections or not sections:
        require_messages()
    modules = [
        importlib.import_module(f"benchmarks.{name}")
        for name in sections or ("updates", "forecasts", "latency", "arms")
    ]
    threadpool_limits(1)
    if sections:
        for module in modules:
            for line in module.report():
                print(line, flush=True)
        return
    ratios = {
        key: round(float(ratio), 2) for module in modules for key, ratio in module.measure().items()
    }
    if as_json:
        print(json.dumps(ratios))
        return
    for key, (side, target) in TARGETS.items():
        met = ratios[key] >= target if side == "at least" else ratios[key] <= target
        print(f"{key:30} {ratios[key]:6.2f}   {side} {target}{'' if met else '   MISSED'}")
    for key in ratios.keys() - TARGETS.keys():
        print(f"{key:30} {ratios[key]:6.2f}")


if __name__ == "__main__":
    main()
