"""Lists all repairs that are tried."""

from collections.abc import Iterator

from bayesgame_ros.health.plant import (
    lags,
    model_repairs,
    plant_flaws,
    signal_repairs,
    timing_repairs,
    unit_repairs,
)
from bayesgame_ros.health.plant.repair import Evidence, Repair

Bundle = tuple[Repair, ...]
"""Repairs that are tried together. Most come alone."""


def all_bundles(evidence: Evidence) -> Iterator[Bundle]:
    """Yield all repairs, the simpler first. Of those that fit alike, the first is named first."""
    exact = list(unit_repairs.exact_rescalings(evidence))
    has_reference = bool(evidence.setup.file.signals.reference)
    first_kinds = (
        exact,
        [model_repairs.WrongActsOn(evidence)] if has_reference else [],
        [timing_repairs.WrongTimeUnit(evidence)],
        signal_repairs.offsets(evidence),
        model_repairs.wrong_constants(evidence),
        unit_repairs.wrong_scales(evidence, exact),
        model_repairs.wrong_input_gain(evidence),
        signal_repairs.wrong_frames(evidence),
        model_repairs.wrong_matrix_entries(evidence),
    )
    last_kinds = (
        timing_repairs.time_shifts(evidence),
        signal_repairs.tool_weights(evidence),
        plant_flaws.dry_friction(evidence),
        plant_flaws.deadbands(evidence),
        lags.input_lags(evidence),
        plant_flaws.plant_weights(evidence),
    )
    yield from ((repair,) for kind in first_kinds for repair in kind)
    yield from timing_repairs.sensor_filters(evidence)
    yield from ((repair,) for kind in last_kinds for repair in kind)
