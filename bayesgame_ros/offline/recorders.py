"""The files that a replay writes as it goes."""

from collections.abc import Callable, Sequence
from pathlib import Path

from bayesgame_ros.config import Setup
from bayesgame_ros.config.mapping_builder import habits_topic, posterior_topic
from bayesgame_ros.forecast.calibration.calibration import Standing
from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import CURVES, Forecast
from bayesgame_ros.health.monitor import blame
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.io.bags.storage import Topic
from bayesgame_ros.io.messages.message_types import blank_message
from bayesgame_ros.io.results import (
    CALIBRATION_TYPE,
    FORECAST_TYPE,
    HABITS_TYPE,
    POSTERIOR_TYPE,
    error_names,
    fill_calibration,
    fill_forecast,
    fill_habits,
    fill_posterior,
    of_errors,
)
from bayesgame_ros.io.writers import BagWriter, CsvWriter
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.findings import Finding

_FORECASTS = "bayesgame/forecast", "bayesgame/error_forecast"
_CALIBRATION = "bayesgame/calibration"


class HistoryFile:
    """The log's time, the sample count, and the mean and deviation of every weight."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self._writer = CsvWriter(self._file)
        columns = [
            f"{role.name}.{name}.{part}"
            for role in setup.game.roles
            for part in ("mean", "std")
            for name in role.names
        ]
        self._writer.write(["time", "samples", *columns])

    def add(self, posteriors: Sequence[Posterior]) -> None:
        numbers = [v for p in posteriors for part in (p.mean, p.std) for v in part.tolist()]
        self._writer.write([posteriors[0].stamp / NANOSECONDS, posteriors[0].samples, *numbers])

    def close(self) -> None:
        self._file.close()


class ForecastsFile:
    """A row for each time ahead and each signal: the states, their errors, then the inputs."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self._writer, self._names = CsvWriter(self._file), [q.name for q in setup.quantities]
        self._writer.write(["time", "ahead", "signal", *CURVES])

    def add(self, forecast: Forecast, time: float) -> None:
        n, names = len(forecast.reference), self._names + error_names(forecast, self._names)
        order = [*range(n), *range(-n, 0), *range(n, len(self._names))]
        for ahead, rows in zip(
            forecast.times.tolist(), forecast.curves.transpose(1, 2, 0).tolist()
        ):
            for j in order:
                self._writer.write([time, round(ahead, 9), names[j], *rows[j]])

    def close(self) -> None:
        self._file.close()


class ResultsBag:
    """Posteriors, habits and forecasts, on the topics of a node with the default name."""

    def __init__(
        self, path: Path, setup: Setup, estimator: Estimator, findings: Callable[[], list[Finding]]
    ) -> None:
        self._findings = findings
        self._estimator, self._names = estimator, [quantity.name for quantity in setup.quantities]
        self._topics = [posterior_topic("bayesgame", role.name) for role in setup.game.roles]
        topics = [Topic(name, POSTERIOR_TYPE) for name in self._topics]
        topics += [Topic(habits_topic("bayesgame", r.name), HABITS_TYPE) for r in setup.game.roles]
        topics += [Topic(name, FORECAST_TYPE) for name in _FORECASTS]
        self._writer = BagWriter(path, [*topics, Topic(_CALIBRATION, CALIBRATION_TYPE)])

    def add(self, posteriors: Sequence[Posterior]) -> None:
        warnings, habits = (
            blame(self._estimator.warnings(), self._findings()),
            self._estimator.habits,
        )
        for topic, posterior in zip(self._topics, posteriors):
            message = blank_message(POSTERIOR_TYPE)
            message.player, message.names = posterior.player, list(posterior.names)
            message.warnings = warnings[posterior.player]
            fill_posterior(message, posterior)
            self._writer.write_message(topic, posterior.stamp, message)
            message, player = blank_message(HABITS_TYPE), posterior.player
            fill_habits(message, posterior, habits[player])
            self._writer.write_message(habits_topic("bayesgame", player), posterior.stamp, message)

    def add_forecast(self, forecast: Forecast, coverage: Coverage, standing: Standing) -> None:
        errors = of_errors(forecast), error_names(forecast, self._names)
        for topic, (own, names) in zip(_FORECASTS, [(forecast, self._names), errors]):
            message = blank_message(FORECAST_TYPE)
            fill_forecast(message, own, coverage, names)
            self._writer.write_message(topic, forecast.stamp, message)
        message = blank_message(CALIBRATION_TYPE)
        fill_calibration(message, forecast, standing)
        self._writer.write_message(_CALIBRATION, forecast.stamp, message)

    def close(self) -> None:
        self._writer.close()
