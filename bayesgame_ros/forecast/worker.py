"""A thread that forecasts from the newest snapshot, so that the update never waits."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable

from bayesgame_ros.forecast.forecaster import Forecast, Forecaster
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.forecast.scoring import Coverage
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.posterior import Snapshot

_MOST_SAMPLES = 20_000
_PIECE = 8e-4  # Seconds for a batch of rollouts, and for the next sample's messages to be read.
_TURN = 1e-4  # Seconds of work between two looks at the other thread.
_LONGEST_WAIT = 2e-3  # An overloaded node must still forecast now and then.


class ForecastWorker:
    """Runs a Predictor. `observe`, `submit` and `reset` return at once.

    A failure is reported, and the thread goes on. `busy` says whether the caller is at work.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        on_forecast: Callable[[Forecast, Coverage], None],
        on_failure: Callable[[Exception], None],
        busy: Callable[[], bool] = lambda: False,
    ) -> None:
        self.forecaster, self._on_forecast, self._on_failure = forecaster, on_forecast, on_failure
        self.predictor = Predictor(forecaster)
        self._busy = busy
        self._inbox: deque[Sample | Snapshot | None] = deque(maxlen=_MOST_SAMPLES)
        self._newest: Snapshot | None = None
        self._observed_at = self._period = self._free_until = 0.0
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
        self._stopping = True
        self._wake.set()
        self._thread.join()

    def _run(self) -> None:
        sys.setprofile(self._give_way)  # So it gives way at every call, wherever its work lies.
        while self._wake.wait() and not self._stopping:
            self._wake.clear()
            try:
                self._drain()
            except Exception as error:  # Whatever it is, estimation must go on.
                self._on_failure(error)

    def _drain(self) -> None:
        for _ in range(len(self._inbox)):
            item = self._inbox.popleft()
            if isinstance(item, Sample):
                self.predictor.observe(item)
            elif item is None:
                self.predictor.reset()
            elif item is self._newest:
                forecast = self.predictor.forecast(item, self._give_way)
                self._on_forecast(forecast, self.predictor.coverage)
                return

    def _give_way(self, *event: object) -> None:
        """Leave the core and the GIL to the update: work only in the lull just after a sample.

        A lower priority would not do, since a starved worker that held the GIL would stall it.
        """
        if (now := time.perf_counter()) < self._free_until:
            return
        deadline = now + _LONGEST_WAIT
        while now < deadline and (wait := self._until_lull(now)) > 0:
            time.sleep(wait)
            now = time.perf_counter()
        self._free_until = now + _TURN

    def _until_lull(self, now: float) -> float:
        period, since = self._period, now - self._observed_at
        if self._busy():
            return _PIECE / 2
        return period - since + 1e-4 if max(period - _PIECE, 0) + _TURN < since < period else 0.0
