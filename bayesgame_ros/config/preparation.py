"""Compiles what a game needs, on two cores.

Building an object compiles its code, or loads it from the cache. While this process compiles
the estimator's solver, a second one builds about as much of the rest, and leaves it in the cache.
"""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

from bayesgame_ros.config.build import Setup
from bayesgame_ros.errors import InputError
from bayesgame_ros.forecast.predictor import Predictor
from bayesgame_ros.inference.noise_aware.noise_aware import compile_averaging
from bayesgame_ros.signals.observer import smoother
from bayesgame_ros.support import progress

Part = Callable[[Setup], None]


def prepare(setup: Setup) -> None:
    """Compile all that the nodes need for this game."""
    others = (_forecasts, _smoothing, _simulation)
    with on_second_core(setup, others):
        setup.estimator()
        for build in others:
            build(setup)


def beside_a_replay(setup: Setup) -> AbstractContextManager[None]:
    """Compile on the second core what a replay needs after the solver."""
    return on_second_core(setup, (_forecasts, _averaging))


@contextmanager
def on_second_core(setup: Setup, parts: Sequence[Part]) -> Iterator[None]:
    """Build the parts in another process, which starts only if this one has to compile."""
    context = multiprocessing.get_context("spawn")
    process = context.Process(target=_build, args=(setup.to_json(), parts), daemon=True)

    def start(_: progress.Progress) -> None:
        if process.pid is None and _cores() > 1:
            with suppress(OSError):  # Then this process compiles it all.
                process.start()

    try:
        with progress.watching(start):
            yield
    finally:
        if process.pid is not None:
            process.terminate()
            process.join()


def _forecasts(setup: Setup) -> None:
    Predictor(setup.forecaster())


def _averaging(setup: Setup) -> None:
    compile_averaging(setup.game)


def _smoothing(setup: Setup) -> None:
    smoother.warm_up(setup.game)


def _simulation(setup: Setup) -> None:
    if setup.true_costs and setup.episodes:
        next(setup.simulate())


def _build(description: str, parts: Sequence[Part]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The first process ends this one.
    with suppress(InputError):  # The first process meets the same error, and reports it.
        setup = Setup.from_json(description)
        for build in parts:
            build(setup)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
