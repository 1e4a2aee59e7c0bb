"""The files that a replay writes as it goes."""

from collections.abc import Sequence
from pathlib import Path

from bayesgame_ros.config import Setup
from bayesgame_ros.config.mapping_builder import habits_topic, posterior_topic
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.forecast.scoring import Coverage
from bayesgame_ros.inference.estimator import Estimator
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import NANOSECONDS
from bayesgame_ros.signals.message_types import blank_message
from bayesgame_ros.signals.results import (
    FORECAST_TYPE,
    HABITS_TYPE,
    POSTERIOR_TYPE,
    fill_forecast,
    fill_habits,
    fill_posterior,
)
from bayesgame_ros.signals.storage import Topic
from bayesgame_ros.signals.writers import BagWriter, CsvWriter

_FORECAST_TOPIC = "bayesgame/forecast"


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


class ResultsBag:
    """Posteriors, habits and forecasts, on the topics of a node with the default name."""

    def __init__(self, path: Path, setup: Setup, estimator: Estimator) -> None:
        self._estimator, self._names = estimator, [quantity.name for quantity in setup.quantities]
        self._topics = [posterior_topic("bayesgame", role.name) for role in setup.game.roles]
        topics = [Topic(name, POSTERIOR_TYPE) for name in self._topics]
        topics += [Topic(habits_topic("bayesgame", r.name), HABITS_TYPE) for r in setup.game.roles]
        self._writer = BagWriter(path, [*topics, Topic(_FORECAST_TOPIC, FORECAST_TYPE)])

    def add(self, posteriors: Sequence[Posterior]) -> None:
        warnings, habits = self._estimator.warnings(), self._estimator.habits
        for topic, posterior in zip(self._topics, posteriors):
            message = blank_message(POSTERIOR_TYPE)
            message.player, message.names = posterior.player, list(posterior.names)
            message.warnings = warnings[posterior.player]
            fill_posterior(message, posterior)
            self._writer.write_message(topic, posterior.stamp, message)
            message, player = blank_message(HABITS_TYPE), posterior.player
            fill_habits(message, posterior, habits[player])
            self._writer.write_message(habits_topic("bayesgame", player), posterior.stamp, message)

    def add_forecast(self, forecast: Forecast, coverage: Coverage) -> None:
        message = blank_message(FORECAST_TYPE)
        fill_forecast(message, forecast, coverage, self._names)
        self._writer.write_message(_FORECAST_TOPIC, forecast.stamp, message)

    def close(self) -> None:
        self._writer.close()
