"""The keys of a game file, with their types, ranges and defaults.

docs/game-file.md explains each key. Whether keys fit each other is checked by the builders.
"""

from bayesgame_ros.config.schema.document import VERSION, GameFile, describe, validate
from bayesgame_ros.config.schema.fields import Number, Section
from bayesgame_ros.config.schema.game import (
    BasisSection,
    BeliefSection,
    CostSection,
    DisturbanceSection,
    DynamicsSection,
    PlayerSection,
    PolicySection,
    PriorSection,
    Quantity,
    TrueHabitsSection,
)
from bayesgame_ros.config.schema.sections import (
    AdviceSection,
    CsvSection,
    EpisodeSection,
    EstimatorSection,
    ForecastSection,
    PlanSection,
    SignalsSection,
    SimulationSection,
    SourceSection,
    ViewSection,
    WaveSection,
)

__all__ = [
    "VERSION",
    "AdviceSection",
    "BasisSection",
    "BeliefSection",
    "CostSection",
    "CsvSection",
    "DisturbanceSection",
    "DynamicsSection",
    "EpisodeSection",
    "EstimatorSection",
    "ForecastSection",
    "GameFile",
    "Number",
    "PlanSection",
    "PlayerSection",
    "PolicySection",
    "PriorSection",
    "Quantity",
    "Section",
    "SignalsSection",
    "SimulationSection",
    "SourceSection",
    "TrueHabitsSection",
    "ViewSection",
    "WaveSection",
    "describe",
    "validate",
]
