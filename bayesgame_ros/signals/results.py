"""Results as the fields of our messages. Node and replay fill their message objects from these."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesgame_ros.forecast.forecaster import Forecast
from bayesgame_ros.forecast.scoring import Coverage
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.numerics import Array
from bayesgame_ros.signals.encoding import set_stamp

Pack = Callable[[Array], Any]
"""Turns an array into what the message class wants for a float64[]."""

POSTERIOR_TYPE, FORECAST_TYPE = "bayesgame_ros/msg/Posterior", "bayesgame_ros/msg/Forecast"
CURVES = ("mean", "lower", "upper", "envelope_lower", "envelope_upper")
FIGURES = (
    "epsilon",
    "beta",
    "invalid_share",
    "diverged_share",
    "crossing_probability",
    "crossing_bound",
)


def fill_posterior(message: Any, posterior: Posterior, pack: Pack = np.ravel) -> None:
    set_stamp(message.header.stamp, posterior.stamp)
    message.samples = posterior.samples
    message.mean, message.std = pack(posterior.mean), pack(posterior.std)
    message.covariance = pack(posterior.covariance)


def fill_forecast(
    message: Any,
    forecast: Forecast,
    coverage: Coverage,
    names: Sequence[str],
    pack: Pack = np.ravel,
) -> None:
    set_stamp(message.header.stamp, forecast.stamp)
    set_stamp(message.posterior_stamp, forecast.posterior_stamp)
    message.names, message.certified = list(names), list(names[: forecast.certified])
    message.certificate, message.rollouts = forecast.certificate, forecast.rollouts
    for name in ("times", "reference", *CURVES):
        setattr(message, name, pack(getattr(forecast, name)))
    for name in FIGURES:
        setattr(message, name, float(getattr(forecast, name)))
    message.scored, message.realised_coverage = coverage.scored, coverage.share or 0.0
