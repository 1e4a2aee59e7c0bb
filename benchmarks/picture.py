"""The README's picture: a real person's log, with the forecasts that were made of it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bayesgame_ros.config import load_game
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.io.logs import Samples
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.support.palette import colour
from bayesgame_ros.viz.report import figures
from benchmarks.accuracy import LOGS

PATH = Path(__file__).parents[1] / "docs/images/person.png"
_START, _END = 22, 32  # Seconds: the log's last ten whole ones.


def report() -> Iterator[str]:
    setup, made = load_game("steering_wheel_sensorless"), list[Forecast]()
    engine = setup.engine(lambda forecast, coverage: made.append(forecast), seed=0)
    with setup.open_log(LOGS / "person.csv") as log:
        samples = [sample for sample in Samples(log, setup.mapping) if engine.take(sample)]
    times = np.array([sample.stamp - samples[0].stamp for sample in samples]) / NANOSECONDS
    angle, goal = np.array([(s.state[0], np.asarray(s.reference)[0]) for s in samples]).T
    figure = figures.new_figure(9, 4.4)
    above, below = figure.subplots(2, sharex=True)
    above.plot(times, goal, color=colour(4), linewidth=1.2, label="reference")
    above.plot(times, angle, color="black", linewidth=1.2, label="wheel")
    below.plot(times, angle - goal, color="black", linewidth=1.2, zorder=3)
    for second in range(_START, _END):
        forecast = next(f for f in made if f.stamp - samples[0].stamp >= second * NANOSECONDS)
        at = forecast.times + (forecast.stamp - samples[0].stamp) / NANOSECONDS
        mean, _, _, low, high = forecast.errors[:, :, 0]
        envelope = below.fill_between(at, low, high, color=colour(0), alpha=0.25, linewidth=0)
        (line,) = below.plot(at, mean, color=colour(0), marker="o", markevery=[0], markersize=4)
    line.set_label("forecast, 1 s ahead from each dot")
    envelope.set_label("its envelope")
    figures.style(above, "", "angle (rad)")
    figures.style(below, "time (s)", "tracking error (rad)")
    shown = (times >= _START) & (times <= _END)
    above.set(xlim=(_START, _END), ylim=np.abs(goal[shown]).max() * np.array([-1.2, 1.2]))
    figures.legend(figure, [*above.lines, line, envelope])
    figure.savefig(PATH, dpi=120)
    yield f"Wrote {PATH.name}; {engine.predictor.coverage.share:.0%} of the log's forecasts held."
