"""Feature bases for a value function V and a state cost Q."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from bayesgame_ros.errors import InputError
from bayesgame_ros.game import formulas
from bayesgame_ros.numerics import Array

MAX_DEGREE = 25  # Beyond it, polynomials lose too many digits to cancellation.


class Basis(ABC):
    """Features φ(x), so that a function is Wᵀ φ(x)."""

    bounded: ClassVar[bool] = False
    """Whether the features mean something only inside the game's domain."""

    @abstractmethod
    def size(self, states: int) -> int:
        """The number of features, without building them."""

    @abstractmethod
    def names(self, states: int, letter: str) -> list[str]:
        """The names of the weights of the function `letter`, which is V or Q."""

    @abstractmethod
    def expressions(self, x: Sequence[Any], domain: Array, letter: str) -> list[Any]:
        """The features as SymPy expressions of the symbols `x`."""


@dataclass(frozen=True)
class Quadratic(Basis):
    """xᵀ M x: the upper triangle of M by rows, or its diagonal."""

    full: bool = True

    def size(self, states: int) -> int:
        return states * (states + 1) // 2 if self.full else states

    def entries(self, states: int) -> list[tuple[int, ...]]:
        return [pair for pair in _products(states, 2) if self.full or pair[0] == pair[1]]

    def names(self, states: int, letter: str) -> list[str]:
        return [_monomial_name(pair, letter) for pair in self.entries(states)]

    def expressions(self, x: Sequence[Any], domain: Array, letter: str) -> list[Any]:
        return [_monomial(x, pair) for pair in self.entries(len(x))]

    def matrix(self, weights: Array, states: int) -> Array:
        rows, columns = np.array(self.entries(states)).T
        matrix = np.zeros((states, states))
        matrix[rows, columns] = matrix[columns, rows] = weights
        return matrix

    def weights(self, matrix: Array) -> Array:
        return np.array([matrix[pair] for pair in self.entries(len(matrix))], dtype=float)


@dataclass(frozen=True)
class Polynomial(Basis):
    """All monomials of total degree 2 to `degree`."""

    degree: int

    def __post_init__(self) -> None:
        if not 2 <= self.degree <= MAX_DEGREE:
            raise InputError(f"degree is {self.degree}; choose one from 2 to {MAX_DEGREE}")

    def size(self, states: int) -> int:
        return math.comb(states + self.degree, states) - states - 1

    def names(self, states: int, letter: str) -> list[str]:
        return [_monomial_name(term, letter) for term in _products(states, self.degree)]

    def expressions(self, x: Sequence[Any], domain: Array, letter: str) -> list[Any]:
        return [_monomial(x, term) for term in _products(len(x), self.degree)]


@dataclass(frozen=True)
class Legendre(Polynomial):
    """Products of Legendre polynomials on the domain, of total degree 2 to `degree`."""

    bounded: ClassVar[bool] = True

    def names(self, states: int, letter: str) -> list[str]:
        return [
            f"{letter}[{'*'.join(f'L{power}(x{j})' for j, power in Counter(term).items())}]"
            for term in _products(states, self.degree)
        ]

    def expressions(self, x: Sequence[Any], domain: Array, letter: str) -> list[Any]:
        import sympy

        ends = [[sympy.Rational(str(end)) for end in pair] for pair in domain.tolist()]
        unit = [(2 * xj - low - high) / (high - low) for xj, (low, high) in zip(x, ends)]
        products = [
            math.prod(sympy.legendre(power, unit[j]) for j, power in Counter(term).items())
            for term in _products(len(x), self.degree)
        ]
        return [sympy.expand(_anchored(product, x)) for product in products]


@dataclass(frozen=True)
class Radial(Basis):
    """Gaussians on a grid of `count` centres along each axis, `width` grid steps wide."""

    count: int
    width: float = 1.0
    bounded: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.count < 2 or self.width <= 0:
            raise InputError("a radial basis needs a count of 2 or more and a positive width")

    def size(self, states: int) -> int:
        return int(self.count**states)

    def names(self, states: int, letter: str) -> list[str]:
        return [f"{letter}[radial{k}]" for k in range(self.size(states))]

    def expressions(self, x: Sequence[Any], domain: Array, letter: str) -> list[Any]:
        import sympy

        widths = (self.width * np.ptp(domain, axis=1) / (self.count - 1)).tolist()
        grid = itertools.product(*(np.linspace(a, b, self.count).tolist() for a, b in domain))
        distances = (sum(((a - c) / w) ** 2 for a, c, w in zip(x, at, widths)) for at in grid)
        return [_anchored(sympy.exp(-distance / 2), x) for distance in distances]


@dataclass(frozen=True)
class FormulaBasis(Basis):
    """The user's own features. For V, each loses its value and its slope at the origin."""

    terms: Sequence[str]
    constants: Mapping[str, float | str] = field(default_factory=dict)
    state_names: Sequence[str] = ()
    where: str = field(default="terms", repr=False)

    def size(self, states: int) -> int:
        return len(self.terms)

    def names(self, states: int, letter: str) -> list[str]:
        return [f"{letter}[{term}]" for term in self.terms]

    def expressions(self, x: Sequence[Any], domain: Array, letter: str) -> list[Any]:
        import sympy

        values = formulas.scope(x, self.state_names, self.constants)
        features = []
        for k, term in enumerate(self.terms):
            feature = formulas.to_expression(term, values, f"{self.where}[{k}]")
            feature = _anchored(feature, x) if letter == "V" else feature
            if feature == 0 or feature.has(sympy.nan, sympy.zoo, sympy.oo):
                raise InputError(
                    f"{self.where}[{k}]: '{term}' cannot be a feature; it must curve, and "
                    "have a value and a slope at the origin"
                )
            features.append(feature)
        return features


def _products(states: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial of degree 2 to `degree` as the indices of its factors."""
    return [
        term
        for order in range(2, degree + 1)
        for term in itertools.combinations_with_replacement(range(states), order)
    ]


def _monomial(x: Sequence[Any], term: tuple[int, ...]) -> Any:
    off_diagonal = len(term) == 2 and term[0] != term[1]
    return math.prod((x[j] for j in term), start=2 if off_diagonal else 1)


def _monomial_name(term: tuple[int, ...], letter: str) -> str:
    if len(term) == 2:
        return f"{'P' if letter == 'V' else letter}[{term[0]},{term[1]}]"
    factors = (f"x{j}^{power}" if power > 1 else f"x{j}" for j, power in Counter(term).items())
    return f"{letter}[{'*'.join(factors)}]"


def _anchored(feature: Any, x: Sequence[Any]) -> Any:
    """φ(x) - φ(0) - ∇φ(0)ᵀ x, which vanishes at the origin together with its gradient."""
    origin = dict.fromkeys(x, 0)
    return feature - feature.subs(origin) - sum(feature.diff(xj).subs(origin) * xj for xj in x)
