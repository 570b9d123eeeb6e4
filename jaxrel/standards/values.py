"""The named parameters. No standard was read for them: each entry says whose transcription it follows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxrel.deterioration import SNCurve
from jaxrel.deterioration.sn_curve import CutOffCurve
from jaxrel.observations import LogLogisticCurve
from jaxrel.observations.curves import LengthCurve
from jaxrel.variables import Lognormal, Normal


class SourcedEntry(NamedTuple):
    make: Callable[[], Any]  # late, so that the value has the float type in force
    source: str


ENVIRONMENTS = "air", "cathodic-protection", "free-corrosion"
_LOWER_EXPONENT = 5
_UPPER_EXPONENT = _FREE_EXPONENT = 3
# By detail class: m; log10 K in air, with cathodic protection, beyond the knee in both, and in free
# corrosion.
DETAILS = {
    "B1": (4, 15.117, 14.917, 17.146, 12.436),
    "B2": (4, 14.885, 14.685, 16.856, 12.262),
    "C": (3, 12.592, 12.192, 16.320, 12.115),
    "C1": (3, 12.449, 12.049, 16.081, 11.972),
    "C2": (3, 12.301, 11.901, 15.835, 11.824),
    "D": (3, 12.164, 11.764, 15.606, 11.687),
    "E": (3, 12.010, 11.610, 15.350, 11.533),
    "F": (3, 11.855, 11.455, 15.091, 11.378),
    "F1": (3, 11.699, 11.299, 14.832, 11.222),
    "F3": (3, 11.546, 11.146, 14.576, 11.068),
    "G": (3, 11.398, 10.998, 14.330, 10.921),
    "W1": (3, 11.261, 10.861, 14.101, 10.784),
    "W2": (3, 11.107, 10.707, 13.845, 10.630),
    "W3": (3, 10.970, 10.570, 13.617, 10.493),
    "T": (3, 12.48, 12.18, 16.13, 12.03),
}
_DNV = "DNV-RP-C203, 2016 edition, in MPa, as both fatpack and {} transcribe it"
_OF_TUBULAR = (
    "DNV-RP-C203, 2016 edition, in MPa, as two public transcriptions have it; for tubular joints, at a "
    "reference thickness of 16 mm. Editions until 2014 gave this name to a curve equal to class D"
)
# The detail categories for direct stress: the range in MPa that is endured two million times.
CATEGORIES = 160, 140, 125, 112, 100, 90, 80, 71, 63, 56, 50, 45, 40, 36
_CATEGORY_CYCLES, _LIMIT_CYCLES, _CUT_OFF_CYCLES = 2e6, 5e6, 1e8
_EUROCODE = (
    "EN 1993-1-9:2005, in MPa, as fatpack and other public transcriptions have it; for direct stress of "
    "varying amplitude, with the cut-off limit and without a partial factor"
)
_REVISED = ". The edition of October 2024 changed this class"

# Eddy currents, magnetic particles and ACFM, by working conditions: the median depth in mm, and the slope.
_ELECTROMAGNETIC = {"good": (0.40, 1.43), "normal": (0.45, 0.90), "poor": (1.16, 0.90)}
_DETECTION = (
    "ReliabiliPy, which cites DNV-RP-C210 without an edition; for a depth in mm, and poor under water"
)
_VISUAL = "finnsherry/PoDCurveComparison, undated; for the length in mm of a SurfaceCrack"

_JCSS = "the JCSS Probabilistic Model Code, {}, in the committee's undated test version on GitHub"
# Lognormal: the mean, the coefficient of variation, and what it is.
_FATIGUE = {
    "miner-sum": (1.0, 0.30, "Miner's sum at failure"),
    "initial-depth": (0.15, 0.66, "in mm"),
    "initial-aspect": (0.62, 0.40, "the depth over half the length"),
    "global-stress": (1.0, 0.10, "a factor"),
    "stress-concentration": (1.0, 0.20, "a factor"),
    "intensity-by-hand": (1.0, 0.20, "a factor on the stress intensity"),
    "intensity-by-elements": (1.0, 0.07, "a factor on a stress intensity from finite elements"),
    "threshold-in-air": (140.0, 0.40, "in N/mm^1.5"),
}


class _GrowthLine(NamedTuple):
    """da/dn = A dK^m, with a lognormal A."""

    mean: float
    cov: float
    exponent: float

    @property
    def log_std(self) -> float:
        return math.log1p(self.cov**2) ** 0.5


# Below the knee, and above it.
_GROWTH = {
    "air": (_GrowthLine(4.80e-18, 1.70, 5.10), _GrowthLine(5.86e-13, 0.60, 2.88)),
    "marine": (_GrowthLine(5.37e-14, 1.10, 3.42), _GrowthLine(5.67e-7, 0.16, 1.11)),
}
_OF_EACH_CYCLE = (
    "; variables of NumericalParis in N and mm, for stress ratios of 0.5 and more. They hold for each "
    "cycle's own range, so give stress_scale and stress_shape, and never the mean range. Each line has its "
    "own mean and scatter, and the two are taken as fully correlated"
)
# One-year indices by the cost of safety, for minor, moderate and large consequences.
_TARGETS = {"large": (3.1, 3.3, 3.7), "normal": (3.7, 4.2, 4.4), "small": (4.2, 4.4, 4.7)}


def _two_slopes(log10_k: float, exponent: float, lower_log10_k: float) -> SNCurve:
    """With the knee where the two lines meet, so that both keep their tabulated constants."""
    log10_range = (lower_log10_k - log10_k) / (_LOWER_EXPONENT - exponent)
    knee = 10 ** (log10_k - exponent * log10_range)
    return SNCurve(log10_k, exponent, knee_cycles=knee, lower_exponent=_LOWER_EXPONENT)


def _category(strength: float) -> SNCurve:
    limit = strength * (_CATEGORY_CYCLES / _LIMIT_CYCLES) ** (1 / _UPPER_EXPONENT)
    return CutOffCurve(
        math.log10(_CATEGORY_CYCLES * strength**_UPPER_EXPONENT),
        _UPPER_EXPONENT,
        knee_cycles=_LIMIT_CYCLES,
        lower_exponent=_LOWER_EXPONENT,
        threshold=limit * (_LIMIT_CYCLES / _CUT_OFF_CYCLES) ** (1 / _LOWER_EXPONENT),
    )


def _growth(lower: _GrowthLine, upper: _GrowthLine) -> dict[str, Any]:
    """`log_c` sets the lower line, on which nearly all of a life is spent. The upper line follows it."""
    centre = math.log(upper.mean) - lower.log_std**2 / 2
    slope = upper.log_std / lower.log_std
    return {
        "log_c": Normal(mean=centre, std=lower.log_std),
        "exponent": upper.exponent,
        "knee": (upper.mean / lower.mean) ** (1 / (lower.exponent - upper.exponent)),
        "lower_exponent": lower.exponent,
        "upper_log_c_intercept": math.log(upper.mean) - upper.log_std**2 / 2 - slope * centre,
        "upper_log_c_slope": slope,
    }


def _entries() -> dict[str, SourcedEntry]:
    found = {}
    for detail, (exponent, in_air, protected, lower, free) in DETAILS.items():
        source = (
            _OF_TUBULAR if detail == "T" else _DNV.format("ANYstructure") + _REVISED * (detail[0] in "BC")
        )
        for environment, log10_k in zip(ENVIRONMENTS, (in_air, protected), strict=False):
            found[f"s-n/{detail}/{environment}"] = SourcedEntry(
                partial(_two_slopes, log10_k, exponent, lower), source
            )
        one_slope = partial(SNCurve, free, _FREE_EXPONENT)
        found[f"s-n/{detail}/free-corrosion"] = SourcedEntry(
            one_slope, source if detail == "T" else _DNV.format("pCrunch")
        )
    for category in CATEGORIES:
        found[f"s-n/{category}/air"] = SourcedEntry(partial(_category, category), _EUROCODE)
    for conditions, (median, slope) in _ELECTROMAGNETIC.items():
        curve = partial(LogLogisticCurve, median=median, slope=slope)
        found[f"detection/electromagnetic/{conditions}"] = SourcedEntry(curve, _DETECTION)
    found["detection/visual"] = SourcedEntry(partial(LengthCurve, median=37.15, slope=0.954), _VISUAL)
    of_fatigue = _JCSS.format("fatigue")
    for name, (mean, cov, meaning) in _FATIGUE.items():
        found[f"jcss/{name}"] = SourcedEntry(
            partial(Lognormal, mean=mean, cov=cov), f"{of_fatigue}; {meaning}"
        )
    for environment, constants in _GROWTH.items():
        found[f"growth/{environment}"] = SourcedEntry(
            partial(_growth, *constants), of_fatigue + _OF_EACH_CYCLE
        )
    for cost, indices in _TARGETS.items():
        for consequence, beta in zip(("minor", "moderate", "large"), indices, strict=True):
            source = _JCSS.format("target reliability") + "; for one year"
            found[f"target/{cost}-cost/{consequence}-consequence"] = SourcedEntry(
                partial(float, beta), source
            )
    return found


ENTRIES = _entries()
