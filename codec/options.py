"""The choices that make a build, checked once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from codec.graph.links import COSTS
from codec.graph.survey import MIN_PDR
from codec.support.errors import InputError, check_choice, make_plain

SCHEMES = ("portal", "zones", "interval", "paper", "additive", "low-diameter", "tree")
MIN_EPSILON = 1e-6


class Usual(str):
    """A default that gives way where another suits the input. From the user, the same word is a choice."""


class UsualNumber(float):
    """As `Usual`, for a number."""


USUAL_SCHEME, USUAL_COST = Usual("portal"), Usual("distance")
USUAL_EPSILON, USUAL_MIN_PDR = UsualNumber(0.25), UsualNumber(MIN_PDR)


def _shown(value: object) -> str:
    return str(value) if isinstance(value, Real) else f"a {type(value).__name__}"


def check_range(radio_range: float) -> None:
    if not (isinstance(radio_range, Real) and 0 < radio_range < math.inf):
        raise InputError(f"the range must be a positive number, not {_shown(radio_range)}")


@dataclass(frozen=True)
class Options:
    scheme: "str | Callable[[Any], Any]" = USUAL_SCHEME  # a name, or a function from a network to a forest
    epsilon: float = 0.25
    cost: str = USUAL_COST
    prune: bool = True
    spare: bool = False  # whether to leave room to mend

    def __post_init__(self) -> None:
        make_plain(self)
        check_choice("cost", self.cost, COSTS)
        if not callable(self.scheme):
            check_choice("scheme", self.scheme, SCHEMES)
        if not (isinstance(self.epsilon, Real) and 0 <= self.epsilon <= 1 / MIN_EPSILON):
            raise InputError(f"epsilon must be a number from 0 to {1 / MIN_EPSILON:,.0f}, not {_shown(self.epsilon)}")
        if self.epsilon < MIN_EPSILON and self.scheme != "interval":
            raise InputError(f"epsilon {self.epsilon:g} is too small for this scheme: only --scheme interval takes 0")
        if self.spare and self.scheme != "zones" and not isinstance(self.scheme, Usual):
            raise InputError("only --scheme zones can be mended: leave out --spare and --mend, or choose that scheme")

    @property
    def scheme_name(self) -> str:
        return "custom" if callable(self.scheme) else self.scheme
