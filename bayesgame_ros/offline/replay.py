"""Replays one log through the same aligner and engine as the node."""

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from bayesgame_ros import checkpoint
from bayesgame_ros.config import Setup
from bayesgame_ros.engine import Engine
from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.calibration.calibration import SHORT
from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.health.monitor import blame
from bayesgame_ros.health.state import Health
from bayesgame_ros.inference.estimator import OutsideDomainWarning
from bayesgame_ros.inference.history import History, Thinned
from bayesgame_ros.inference.posterior import HabitEstimates, Posterior
from bayesgame_ros.io.logs import Log
from bayesgame_ros.io.messages.message_types import blank_message
from bayesgame_ros.io.results import HABITS_TYPE, fill_habits, summarise_habits
from bayesgame_ros.numerics import NANOSECONDS, Array
from bayesgame_ros.offline.foresight import Foresight
from bayesgame_ros.offline.recorders import ForecastsFile, HistoryFile, ResultsBag
from bayesgame_ros.offline.window import Window, why_empty
from bayesgame_ros.signals.findings import FATAL

SUMMARY_FORMAT = 1
OUTPUTS = (
    "summary.json",
    "history.csv",
    "forecasts.csv",
    "checkpoint.npz",
    "posterior.png",
    "report.html",
    "results",
)
_EXAMINATION_PERIOD = 30 * NANOSECONDS
_HISTORY_PERIOD = NANOSECONDS // 20


class ReplayOptions(NamedTuple):
    start: float = 0.0
    end: float = float("inf")
    report: bool = True
    bag: bool = False
    resume: Path | None = None
    truth: bool = False
    """Whether the log is known to come from the game file's `true_cost`."""
    forecasts: bool = False


def replay(
    path: Path,
    setup: Setup,
    folder: Path,
    options: ReplayOptions | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """Write the results into `folder`, which a failure leaves as it was. Returns the summary."""
    options = options or ReplayOptions()
    run = _Replay(setup, options)
    with setup.open_log(path) as log, warnings.catch_warnings():
        warnings.simplefilter("ignore", OutsideDomainWarning)  # The summary carries it.
        window = Window(log, setup, options.start, options.end)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".replay") as scratch:
            draft = Path(scratch)
            run.play(window, draft, lambda: on_progress(log.progress))
            summary = run.summarise(window, log)
            run.write(summary, draft)
            folder.mkdir(exist_ok=True)
            for file in draft.iterdir():
                if file.is_dir():
                    shutil.rmtree(folder / file.name, ignore_errors=True)
                os.replace(file, folder / file.name)
    on_progress(1.0)
    return summary


class _Replay:
    def __init__(self, setup: Setup, options: ReplayOptions) -> None:
        self._setup, self._options, self._estimator = setup, options, setup.estimator()
        rate = setup.file.forecast.rate
        self._engine = Engine(self._estimator, setup.forecaster(seed=0), rate, self._record)
        self._predictor = self._engine.predictor
        if options.resume:
            checkpoint.resume(options.resume, self._estimator, self._predictor)
        self._resumed, self._elapsed, self._history = self._estimator.samples, 0, History()
        self._samples: Thinned[Sample] = Thinned(3000)
        self._forecasts: Thinned[Forecast] = Thinned(100)
        self._rebuilt: Thinned[Array] = Thinned(3000)
        self._table: ForecastsFile | None = None
        self._bag: ResultsBag | None = None

    def play(self, window: Window, folder: Path, tick: Callable[[], None]) -> None:
        setup, estimator = self._setup, self._estimator
        with ExitStack() as stack:
            history = stack.enter_context(closing(HistoryFile(folder / "history.csv", setup)))
            if self._options.bag:
                self._bag = ResultsBag(folder / "results", setup, estimator, window.findings)
                stack.callback(self._bag.close)
            if self._options.forecasts:
                self._table = ForecastsFile(folder / "forecasts.csv", setup)
                stack.callback(self._table.close)
            sinks: list[Any] = [self._history, history, *filter(None, [self._bag])]
            next_record, next_examination, recorded = 0, _EXAMINATION_PERIOD, True
            for sample, elapsed in self._read(window):
                self._elapsed = elapsed
                if not self._engine.take(sample):
                    continue
                self._samples.add(sample)
                window.monitor.observe(sample)
                if elapsed >= next_examination:
                    next_examination = elapsed + _EXAMINATION_PERIOD
                    window.examine()
                if recorded := elapsed >= next_record:
                    next_record = elapsed + _HISTORY_PERIOD
                    for sink in sinks:
                        sink.add(estimator.posteriors)
                    if self._options.report and (row := window.monitor.rebuild()) is not None:
                        self._rebuilt.add(row)
                    tick()
            window.examine()
            for sink in () if recorded else sinks:
                sink.add(estimator.posteriors)

    def _read(self, window: Window) -> Iterable[tuple[Sample, int]]:
        options = self._setup.forecast_options
        if options.reference != "preview":
            return window
        future = Foresight(window, (options.points - 1) * options.step)
        self._predictor.plan = future.plan
        return future

    def _record(self, forecast: Forecast, coverage: Coverage) -> None:
        self._forecasts.add(forecast)
        if self._table:
            self._table.add(forecast, self._elapsed / NANOSECONDS)
        if self._bag:
            self._bag.add_forecast(forecast, coverage, self._predictor.standing)

    def summarise(self, window: Window, log: Log) -> dict[str, Any]:
        setup, estimator = self._setup, self._estimator
        used, dropped = estimator.samples - self._resumed, window.dropped + estimator.dropped
        if not used:
            raise InputError(why_empty(window, dropped, log))
        noise, sentences, habits = (
            estimator.noise,
            estimator.warnings(),
            estimator.habits,
        )
        findings, standing = window.findings(), self._predictor.standing
        for finding in findings:
            if finding.effect == FATAL:
                raise InputError(finding.text)
        sentences = blame(sentences, findings)
        deviations = zip(setup.quantities, [*noise.state_std, *noise.input_std])
        notes = log.warnings + [f"Time jumps back {window.jumps} time(s)."] * bool(window.jumps)
        notes += [
            f"{count} samples were dropped because of {topic} ({cause})."
            for (cause, topic), count in window.samples.at_fault.items()
            if count > 0.01 * used
        ]
        notes += [finding.text for finding in findings]
        doubts = [sentence for said in sentences.values() for sentence in said]
        health = Health.of([*notes, *doubts, standing.text * (standing.state == SHORT)])
        return {
            "format": SUMMARY_FORMAT,
            "name": log.path.name,
            "log": str(log.path),
            "game": setup.file.name,
            "method": estimator.options.method,
            "duration": window.duration / NANOSECONDS,
            "samples": {
                "used": used,
                "dropped": dropped.total(),
                "dropped_by_cause": dict(dropped),
                "spikes": estimator.spikes,
                "rate": (used - 1) * NANOSECONDS / max(window.duration, 1),
                "longest_gap": window.longest_gap / NANOSECONDS,
            },
            "players": {
                p.player: {
                    "names": list(p.names),
                    "mean": p.mean.tolist(),
                    "std": p.std.tolist(),
                    "covariance": p.covariance.tolist(),
                    "habits": _habits(p, habits[p.player]),
                    "warnings": sentences[p.player],
                }
                for p in estimator.posteriors
            },
            "noise": {quantity.name: float(std) for quantity, std in deviations if std},
            "forecast": self._forecast_summary(),
            "warnings": notes,
            "health": health._asdict(),
        }

    def write(self, summary: dict[str, Any], folder: Path) -> None:
        options = self._options
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
        checkpoint.save_checkpoint(folder / "checkpoint.npz", self._estimator, self._predictor)
        if options.report:
            from bayesgame_ros.viz.report import report  # Matplotlib takes a while to import.

            run = report.Run(
                self._setup,
                summary,
                self._history.moments,
                self._estimator.posteriors,
                self._samples.items,
                self._forecasts.items,
                self._setup.truth.weights if options.truth else None,
                self._rebuilt.items,
            )
            report.convergence_figure(run).savefig(folder / "posterior.png", dpi=130)
            report.write_report(run, folder / "report.html")

    def _forecast_summary(self) -> dict[str, Any] | None:
        if not self._forecasts.items:
            return None
        last, coverage = self._forecasts.items[-1], self._predictor.coverage
        keys = ["certificate", "epsilon", "beta", "rollouts", "invalid_share", "diverged_share"]
        keys += ["crossing_probability", "crossing_bound"]
        return {key: getattr(last, key) for key in keys} | {
            "scored": coverage.scored,
            "interrupted": coverage.interrupted,
            "realised_coverage": coverage.share,
            "pointwise_coverage": coverage.point_share,
            "calibration": self._predictor.standing._asdict(),
        }


def _habits(posterior: Posterior, habits: HabitEstimates) -> dict[str, Any]:
    message = blank_message(HABITS_TYPE)
    fill_habits(message, posterior, habits)
    return summarise_habits(message)
