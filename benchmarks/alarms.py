"""How often the checks of the signals raise an alarm in the accuracy benchmark's sound games."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayesgame_ros.config import load_game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.monitor import Monitor
from bayesgame_ros.numerics import NANOSECONDS
from benchmarks import accuracy, people, person
from benchmarks.tables import header, row

_PERIOD = 3 * NANOSECONDS  # The node looks this often, and so has more chances than a replay.


def false_alarms(monitor: Monitor, runs: Iterable[Iterable[Sample]]) -> float:
    alarms = []
    for samples in runs:
        monitor.reset()
        due = _PERIOD
        for sample in samples:
            monitor.observe(sample)
            if sample.stamp >= due:
                due += _PERIOD
                monitor.examine()
        monitor.examine()
        alarms.append(bool(monitor.findings()))
    return float(np.mean(alarms))


def report(games: int = 50) -> Iterator[str]:
    yield header("game", "sensors or habit", "false alarms")
    for game, label, sensors in accuracy.CASES:
        runs = (accuracy.draw_game(game, sensors, seed)[1] for seed in range(games))
        yield row(game, label, f"{false_alarms(Monitor(load_game(game)), runs):.0%}")
    for label, habits, _ in people.CASES:
        # The offset of these people is their sensor's, which is a true finding.
        trials = person.play(habits._replace(offset=0.0), people.PROBE, games // 5)
        share = false_alarms(Monitor(load_game("person")), map(trials.samples, range(games // 5)))
        yield row("person", label, f"{share:.0%}")
