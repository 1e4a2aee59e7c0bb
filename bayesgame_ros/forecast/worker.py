"""A thread that forecasts from the newest snapshot, so that the update never waits."""

import threading
from collections import deque
from collections.abc import Callable

from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.forecast.scoring import Coverage, Scorer
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Snapshot

_MOST_SAMPLES = 20_000


class ForecastWorker:
    """`observe` and `submit` return at once. A failure is reported, and the thread goes on."""

    def __init__(
        self,
        forecaster: Forecaster,
        on_forecast: Callable[[Forecast, Coverage], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        self.forecaster, self._on_forecast, self._on_failure = forecaster, on_forecast, on_failure
        self._scorer = Scorer(forecaster.game)
        self._inbox: deque[Sample | Snapshot] = deque(maxlen=_MOST_SAMPLES)
        self._newest: Snapshot | None = None
        self._wake, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="forecast", daemon=True)
        self._thread.start()

    def observe(self, sample: Sample) -> None:
        """Note what really happened, for the realised coverage."""
        self._inbox.append(sample)

    def submit(self, snapshot: Snapshot) -> None:
        """Ask for a forecast. It replaces any request that has not been started."""
        self._newest = snapshot
        self._inbox.append(snapshot)
        self._wake.set()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join()

    def _run(self) -> None:
        while self._wake.wait() and not self._stopping:
            self._wake.clear()
            try:
                self._drain()
            except Exception as error:  # Whatever it is, estimation must go on.
                self._on_failure(error)

    def _drain(self) -> None:
        while self._inbox and not self._stopping:
            item = self._inbox.popleft()
            if isinstance(item, Sample):
                self._scorer.observe(item)
            elif item is self._newest:
                forecast = self.forecaster.forecast(item)
                self._scorer.add(forecast)
                self._on_forecast(forecast, self._scorer.coverage)
                return
