"""The cost of one sample, against filterpy."""

import numpy as np
from filterpy.kalman import KalmanFilter

from bayesgame_ros.config import load_game
from bayesgame_ros.game.sample import Sample
from bayesgame_ros.inference.conjugate import regressor
from bayesgame_ros.inference.estimator import Estimator
from benchmarks.timing import median_times


def measure() -> dict[str, float]:
    """Ours takes a Sample, checks it and builds its regressors; filterpy is given them.

    After each sample, both sides read each player's mean and covariance.
    """
    paper, default = load_game("lq_paper"), load_game("lq")
    samples, game = list(default.simulate()), paper.game
    rows = [
        [
            regressor(
                game,
                i,
                game.error(np.array(s.state), np.array(s.reference)),
                np.array(s.inputs).ravel(),
            )
            for i in (0, 1)
        ]
        for s in samples
    ]
    exact, noise_aware = paper.estimator(), default.estimator()
    filters = [KalmanFilter(dim_x=15, dim_z=3) for _ in game.roles]
    for kalman, prior in zip(filters, paper.priors):
        kalman.x, kalman.P, kalman.R = prior.mean, prior.covariance, np.diag([1, 0.2, 0.2])

    def with_filterpy() -> None:
        for pairs in rows:
            for kalman, (phi, target) in zip(filters, pairs):
                kalman.update(target, H=phi)
                _ = kalman.x, kalman.P

    def with_paper() -> None:
        _update_and_read(exact, samples)

    def with_default() -> None:
        noise_aware.reset()
        _update_and_read(noise_aware, samples)

    baseline, first, second = median_times(with_filterpy, with_paper, with_default)
    np.testing.assert_allclose(exact.posteriors[0].mean, filters[0].x, atol=1e-6)
    return {"update_vs_filterpy": baseline / first, "default_update_vs_filterpy": baseline / second}


def _update_and_read(estimator: Estimator, samples: list[Sample]) -> None:
    for sample in samples:
        estimator.update(sample)
        for posterior in estimator.posteriors:
            _ = posterior.mean, posterior.covariance
