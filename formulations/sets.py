"""Sets of points."""

from dataclasses import dataclass
from typing import Any

from gridhedge.formulations import checks
from gridhedge.kernels.arrays import Floats


def keep(frozen: Any, **fields: Any) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """The points with lower ≤ ξ ≤ upper. Both are finite; one of them may be a single number."""

    lower: Floats
    upper: Floats

    def __init__(self, lower: Any, upper: Any) -> None:
        size = max(checks.numbers("lower", lower).size, checks.numbers("upper", upper).size)
        lower = checks.spread("lower", lower, size, "entry of upper")
        upper = checks.spread("upper", upper, size, "entry of lower")
        checks.require("lower", lower, lower <= upper, "must not exceed upper, or the box is empty")
        keep(self, lower=lower, upper=upper)

    @property
    def size(self) -> int:
        """The length of ξ."""
        return len(self.lower)
