"""A design S-N curve."""

import math
from dataclasses import KW_ONLY, dataclass

from jaxrel.core.errors import require


@dataclass(frozen=True)
class SNCurve:
    """A design curve: a stress range S is endured N = K S^-m times. The names are those of `Miner`.

    Attributes:
        log10_k: The common logarithm of K, for the unit of stress that the model uses.
        exponent: m.
        knee_cycles: For two slopes, the N at which they meet.
        lower_exponent: The exponent for the smaller ranges beyond that.
    """

    log10_k: float
    exponent: float
    _: KW_ONLY
    knee_cycles: float | None = None
    lower_exponent: float | None = None

    def __post_init__(self) -> None:
        together = (self.knee_cycles is None) == (self.lower_exponent is None)
        require(together, "SNCurve: give knee_cycles and lower_exponent together")
        for name, value in vars(self).items():
            valid = value is None or (isinstance(value, int | float) and 0 < value < math.inf)
            require(valid, f"SNCurve: {name} must be a positive number, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class CutOffCurve(SNCurve):
    """One with a cut-off limit: a range below the `threshold` does no harm."""

    threshold: float
