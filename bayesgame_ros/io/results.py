"""Results as the fields of our messages. Node and replay fill their message objects from these."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.forecast.calibration.calibration import Standing
from bayesgame_ros.forecast.calibration.scoring import Coverage
from bayesgame_ros.forecast.forecaster import CURVES, Forecast
from bayesgame_ros.inference.posterior import HabitEstimates, Posterior
from bayesgame_ros.io.messages.encoding import set_stamp
from bayesgame_ros.numerics import Array

Pack = Callable[[Array], Any]
"""Turns an array into what the message class wants for a float64[]."""

POSTERIOR_TYPE, FORECAST_TYPE = "bayesgame_ros/msg/Posterior", "bayesgame_ros/msg/Forecast"
HABITS_TYPE, CALIBRATION_TYPE = "bayesgame_ros/msg/Habits", "bayesgame_ros/msg/Calibration"
HABITS = ("delay", "feedforward", "offset")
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


def fill_habits(
    message: Any, posterior: Posterior, habits: HabitEstimates, pack: Pack = np.ravel
) -> None:
    set_stamp(message.header.stamp, posterior.stamp)
    message.player, message.samples = posterior.player, posterior.samples
    for name in HABITS:
        parts = (*getattr(habits, name), getattr(habits, f"{name}_probability"))
        for suffix, values in zip(("", "_std", "_probability"), parts):
            setattr(message, name + suffix, float(values) if name == "delay" else pack(values))
    message.noise_std, message.noise_time = pack(habits.noise_std), pack(habits.noise_time)


def summarise_habits(message: Any) -> dict[str, Any]:
    """A Habits message, or anything that was filled like one, as a summary holds it."""

    def part(**fields: str) -> dict[str, Any]:
        return {key: np.asarray(getattr(message, name)).tolist() for key, name in fields.items()}

    habits = {h: part(mean=h, std=f"{h}_std", probability=f"{h}_probability") for h in HABITS}
    return habits | {"noise": part(std="noise_std", time="noise_time")}


def fill_finding(message: Any, finding: Finding) -> None:
    """Fill a Finding message. Each setting becomes KEY=VALUE, as `--set` takes it."""
    message.code = finding.code
    message.severity = finding.severity
    message.subject = finding.subject
    message.text = finding.text
    # `--set` reads YAML, which includes JSON.
    message.settings = [
        f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in finding.settings.items()
    ]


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


def error_names(forecast: Forecast, names: Sequence[str]) -> list[str]:
    return [f"{name}_error" for name in names[: len(forecast.reference)]]


def of_errors(forecast: Forecast) -> Forecast:
    """The same with the tracking errors as its signals, to fill in under their `error_names`."""
    errors: dict[str, Any] = dict(zip(CURVES, forecast.errors))
    return forecast._replace(**errors)


def fill_calibration(message: Any, forecast: Forecast, standing: Standing) -> None:
    set_stamp(message.header.stamp, forecast.stamp)
    for name, value in standing._asdict().items():
        setattr(message, name, value)
