"""The predictor and the plant's test in the helper process, and their stand-ins in the node.

If the helper ends, each stand-in goes on with the work itself.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from rclpy.serialization import serialize_message

from bayesgame_ros.config import Setup
from bayesgame_ros.forecast.calibration.calibration import Standing
from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import Forecast, Forecaster, ForecastOptions
from bayesgame_ros.forecast.plan import Plan
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.blocks import Block
from bayesgame_ros.health.monitor import Monitor, Verdict
from bayesgame_ros.inference.posterior import Snapshot
from bayesgame_ros.nodes.rviz import markers
from bayesgame_ros.nodes.support.helper import Helper, HelperGoneError
from bayesgame_ros.numerics import Array

_BATCH = 1024  # Samples.


class Remote:
    """Lives in the helper."""

    def __init__(self, description: str) -> None:
        self._setup = Setup.from_json(description)
        self._predictor, self._monitor = Predictor(self._setup.forecaster()), Monitor(self._setup)
        self.memory, self.judge = self._predictor.memory, self._monitor.judge

    def catch_up(
        self, memory: Mapping[str, np.ndarray] | None, stamps: list[int], rows: Array
    ) -> None:
        """Start again from `memory`, if there is one; an empty one resets."""
        if memory:
            self._predictor.restore(memory)
        elif memory is not None:
            self._predictor.reset()
        for stamp, row in zip(stamps, rows):
            self._predictor.observe(self._setup.mapping.to_sample(stamp, row))

    def forecast(
        self, news: tuple[Any, ...], snapshot: Snapshot, options: ForecastOptions, plan: Plan | None
    ) -> tuple[Forecast, Coverage, Standing]:
        self.catch_up(*news)
        predictor = self._predictor
        predictor.forecaster.options, predictor.plan = options, lambda: plan
        self._last = predictor.forecast(snapshot)
        return self._last, predictor.coverage, predictor.standing

    def draw_last(self, lifetime: float) -> bytes:
        drawn = markers.draw_last(self._setup, self._predictor, self._last, lifetime)
        return bytes(serialize_message(drawn))


class RemotePredictor(Predictor):
    """Samples go over in batches. It keeps the last checkpoint, to fall back on."""

    def __init__(self, forecaster: Forecaster, setup: Setup, helper: Helper) -> None:
        self._helper: Helper | None = None
        self._mapping, self._rows = setup.mapping, np.zeros((_BATCH, setup.mapping.width))
        super().__init__(forecaster)
        self._helper = helper

    @property
    def coverage(self) -> Coverage:
        return self._coverage if self._helper else super().coverage

    def reset(self) -> None:
        with self._lock:
            super().reset()
            self._restart: Mapping[str, np.ndarray] | None = {}
            self._stamps: list[int] = []
            self._coverage = Coverage()
            self._saved: Mapping[str, np.ndarray] = {}

    def restore(self, memory: Mapping[str, np.ndarray]) -> None:
        super().restore(memory)
        self._restart = self._saved = memory

    def observe(self, sample: Sample) -> None:
        if not self._helper:
            return super().observe(sample)
        with self._lock:
            self._mapping.fill_row(sample, self._rows[len(self._stamps)])
            self._stamps.append(sample.stamp)
            if len(self._stamps) == _BATCH:
                self._call("catch_up", *self._news())

    def forecast(self, snapshot: Snapshot, pause: Callable[[], None] | None = None) -> Forecast:
        if not self._helper:
            return super().forecast(snapshot, pause)
        options = self.forecaster.options
        plan = self.plan() if options.reference == "preview" else None
        with self._lock:
            found = self._call("forecast", self._news(), snapshot, options, plan)
        forecast: Forecast
        (forecast, self._coverage, self.standing), self.snapshot = found, snapshot
        return forecast

    def draw_last(self, lifetime: float) -> bytes | None:
        """The markers of the last forecast, serialised; None without the helper."""
        return self._call("draw_last", lifetime) if self._helper else None

    def memory(self) -> dict[str, np.ndarray]:
        with self._lock:
            if self._helper:
                with suppress(HelperGoneError):
                    self._call("catch_up", *self._news())
                    self._saved = self._call("memory")
                    return dict(self._saved)
            return super().memory()

    def _news(self) -> tuple[Any, ...]:
        news = self._restart, self._stamps, self._rows[: len(self._stamps)]
        self._restart, self._stamps = None, []
        return news

    def _call(self, method: str, *arguments: object) -> Any:
        if not (helper := self._helper):
            raise HelperGoneError("the helper process has ended")
        try:
            return helper.call(method, *arguments)
        except HelperGoneError:
            self._helper = None
            if self._saved:
                super().restore(self._saved)
            raise


class RemoteMonitor(Monitor):
    def __init__(self, setup: Setup, helper: Helper) -> None:
        super().__init__(setup)
        self._helper = helper

    def judge(
        self, blocks: Block, estimated: Collection[int], pause: Callable[[], None] = lambda: None
    ) -> Verdict:
        try:
            return Verdict(*self._helper.call("judge", blocks, estimated))
        except HelperGoneError:
            return super().judge(blocks, estimated, pause)
