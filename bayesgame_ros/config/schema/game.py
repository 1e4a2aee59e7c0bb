"""The keys that describe the game itself: the plant, the players and the disturbances."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import Field

from bayesgame_ros.config.schema.fields import (
    ONE_OR_MORE_ROWS,
    OR_AUTO,
    Delay,
    FormulaMatrix,
    Interval,
    Name,
    Number,
    Numbers,
    Positive,
    Positives,
    Section,
    SquareMatrix,
    or_only,
)
from bayesgame_ros.game.habits import LINEAR_NAMES

_Section = TypeVar("_Section", bound=Section)


class Quantity(Section):
    """One state, input or disturbance."""

    name: Name
    unit: str = ""
    angle: bool = False


Quantities = list[Annotated[Quantity, or_only("name")]]


class DynamicsSection(Section):
    """The plant's drift, as the matrix A or as the formulas f."""

    A: FormulaMatrix | None = None
    f: list[str] | None = None
    acts_on: Literal["error", "state"] = "error"
    guessed: bool = False


class DisturbanceSection(Section):
    """How some inputs act on the plant: by the matrix B or by the formulas g."""

    B: FormulaMatrix | None = None
    g: FormulaMatrix | None = None
    inputs: Quantities | None = None


class BasisSection(Section):
    """The features of V or of Q. Each kind needs at most one of the other keys."""

    kind: Literal["quadratic", "diagonal", "polynomial", "legendre", "radial", "formulas"]
    degree: int | None = None
    count: Annotated[int, Field(le=10_000)] | None = None
    width: Positive | None = None
    terms: Annotated[list[str], Field(min_length=1)] | None = None


BasisOrKind = Annotated[BasisSection, or_only("kind")]


class BeliefSection(Section):
    """Independent Gaussians over the weights of Q or of R."""

    mean: Numbers
    std: Positives


class PriorSection(Section):
    """Beliefs about Q and R, or a Gaussian over all weights, or an earlier trial's checkpoint."""

    Q: BeliefSection | None = None
    R: BeliefSection | None = None
    mean: Numbers | None = None
    covariance: SquareMatrix | None = None
    checkpoint: str | None = None
    widen: Annotated[Number, Field(ge=1)] = 1.0


class CostSection(Section):
    """A cost: that of a simulated player, or one that the advice aims at."""

    Q: Numbers
    R: SquareMatrix | None = None


class PolicySection(Section):
    """Where a forecast takes a player's policy from."""

    source: Literal["posterior", "true_cost"] = "posterior"
    gain: list[list[Number]] | None = None
    weights: Numbers | None = None


def _with_linear_habits(value_type: Any) -> Callable[[type[_Section]], type[_Section]]:
    """Append a key of this type to a section for each linear habit. Its default is None."""

    def extend(section: type[_Section]) -> type[_Section]:
        keys: dict[str, Any] = dict.fromkeys(LINEAR_NAMES, (value_type, None))
        return pydantic.create_model(
            section.__name__, __base__=section, __module__=__name__, __doc__=section.__doc__, **keys
        )

    return extend


@_with_linear_habits(Numbers | None)
class TrueHabitsSection(Section):
    """The habits of a simulated player, which the estimator is not told."""

    delay: Delay | None = None


@_with_linear_habits(Annotated[Numbers | None, OR_AUTO])
class _PlayerUpToHabits(DisturbanceSection):
    """A player's first keys. The split puts the linear habits next to the delay in messages."""

    value_basis: BasisOrKind = BasisSection(kind="quadratic")
    cost_basis: BasisOrKind = BasisSection(kind="diagonal")
    full_r: bool = False
    r00: Positive = 1.0
    prior: PriorSection
    noise_covariance: SquareMatrix | None = None
    delay: Annotated[Delay | None, OR_AUTO] = None


class PlayerSection(_PlayerUpToHabits):
    """One player: how its inputs act, the form of its cost, and what is known of it."""

    limits: Annotated[list[Interval], ONE_OR_MORE_ROWS] | None = None
    true_cost: CostSection | None = None
    true_habits: TrueHabitsSection = TrueHabitsSection()
    policy: Annotated[PolicySection, or_only("source")] = PolicySection()
