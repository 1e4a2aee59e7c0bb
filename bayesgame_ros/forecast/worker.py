"""A thread that forecasts from the newest snapshot, so that the update never waits."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Snapshot

_MOST_SAMPLES = 20_000
_PIECE = 8e-4  # Seconds for a piece of a forecast, and for the next sample's messages to be read.


class ForecastWorker:
    """Runs a Predictor. `observe`, `submit` and `reset` return at once.

    A failure is reported, and the thread goes on.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        on_forecast: Callable[[Forecast, Coverage], None],
        on_failure: Callable[[Exception], None],
        predictor: Predictor | None = None,
    ) -> None:
        self.forecaster, self._on_forecast, self._on_failure = forecaster, on_forecast, on_failure
        self.predictor = predictor or Predictor(forecaster)
        self._inbox: deque[Sample | Snapshot | None] = deque(maxlen=_MOST_SAMPLES)
        self._newest: Snapshot | None = None
        self._observed_at = self._period = 0.0
        self._wake, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="forecast", daemon=True)
        self._thread.start()

    def observe(self, sample: Sample) -> None:
        """Note what really happened."""
        self._inbox.append(sample)
        now = time.perf_counter()
        self._period += 0.05 * (min(now - self._observed_at, 0.01) - self._period)
        self._observed_at = now

    def submit(self, snapshot: Snapshot) -> None:
        """Ask for a forecast. It replaces any request that has not been started."""
        self._newest = snapshot
        self._inbox.append(snapshot)
        self._wake.set()

    def reset(self) -> None:
        self._newest = None
        self._inbox.append(None)
        self._wake.set()

    def stop(self) -> None:
        """The predictor then has all the samples, for a last checkpoint."""
        self._stopping = True
        self._wake.set()
        self._thread.join()
        self._newest, self._period = None, 0.0
        self._try_to_drain()

    def _run(self) -> None:
        with suppress(AttributeError, OSError):  # On Linux: on waking, take no core from another.
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        while self._wake.wait() and not self._stopping:
            self._wake.clear()
            self._try_to_drain()

    def _try_to_drain(self) -> None:
        try:
            self._drain()
        except Exception as error:  # Whatever it is, estimation must go on.
            self._on_failure(error)

    def _drain(self) -> None:
        for count in range(len(self._inbox)):
            if count % 32 == 0:
                self._give_way()
            item = self._inbox.popleft()
            if isinstance(item, Sample):
                self.predictor.observe(item)
            elif item is None:
                self.predictor.reset()
            elif item is self._newest:
                forecast = self.predictor.forecast(item, self._give_way)
                self._give_way()
                self._on_forecast(forecast, self.predictor.coverage)
                return

    def _give_way(self) -> None:
        """Leave the core and the GIL to the update: work only in the lull just after a sample.

        A lower priority would not do, since a starved worker that held the GIL would stall it.
        """
        if self._period:
            phase = (time.perf_counter() - self._observed_at) % self._period
            if phase > self._period - _PIECE:
                time.sleep(self._period - phase + 1e-4)
