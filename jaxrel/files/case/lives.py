"""A `[deterioration]` table that starts from S-N lives."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxrel.core.errors import AssumptionWarning, require
from jaxrel.deterioration import Law, Paris, SNCurve, SurfaceCrack
from jaxrel.files.case.dependence import DEPENDENCE, correlated_variables
from jaxrel.files.case.schema import Context, Section, arguments_of, at, parse, spelt
from jaxrel.files.case.variables import Column, numbers
from jaxrel.fitting import calibrate_cracks
from jaxrel.fitting.calibration.cracks import LOG10_K_STD, MINER_COV
from jaxrel.lifetime import Components
from jaxrel.standards import named
from jaxrel.standards.values import CATEGORIES, DETAILS, ENVIRONMENTS

# So few steps err by a few per cent in the life. The fit is made with the same steps, and takes that up.
_CALIBRATED_STEPS = 12
_GROWTH: dict[str, Callable[[], Law]] = {
    "paris": Paris,
    "surface-crack": partial(SurfaceCrack, steps=_CALIBRATED_STEPS),
}
_MEASURES_OF_LIFE = "life", "damage", "design_factor"


_CURVE = arguments_of(
    SNCurve,
    "log10_k",
    "exponent",
    knee_cycles=float | None,
    lower_exponent=float | None,
)


class FatigueLifeSection(Section):
    life: Any = None
    damage: Any = None
    design_factor: Any = None
    detail: Any = None
    environment: Any = None
    curve: Any = None
    thickness: Any
    cycles_per_year: Any
    stress_shape: Any
    growth: str = "paris"
    log10_k_std: float = LOG10_K_STD
    miner_cov: float = MINER_COV
    variables: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)

    def build(self, context: Context) -> Components:
        given: dict[str, Any] = {}
        for key in "thickness", "cycles_per_year", "stress_shape":
            with at(key):
                given[key] = numbers(getattr(self, key), context)
        variables, dependence = correlated_variables(self._with_stand_in(), context)
        variables.pop("log_c", None)
        given |= {"life": self._life(context), "curve": self._curves(context), "variables": variables}
        with at("growth"):
            given["law"] = _GROWTH[spelt("law", self.growth, _GROWTH)]()
        given |= {"log10_k_std": self.log10_k_std, "miner_cov": self.miner_cov}
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # the case keeps them
            calibration = calibrate_cracks(context.names, years=context.years, **given, **dependence)
        context.calibrations.append(calibration)
        if not any(dependence.values()):
            context.unstated.update(context.names)
        return calibration.components

    def _with_stand_in(self) -> dict[str, Any]:
        """The variables.

        `log_c` is fitted, so it has only a correlation, and is read with any distribution.
        """
        if "log_c" not in self.variables:
            return self.variables
        given = self.variables["log_c"]
        with at("variables", "log_c"):
            only_dependence = isinstance(given, dict) and given.keys() <= set(DEPENDENCE)
            require(only_dependence, "it is calibrated, so give only its correlation: { correlation = 0.5 }")
        return self.variables | {"log_c": given | {"distribution": "normal", "mean": 0, "std": 1}}

    def _life(self, context: Context) -> Any:
        """In years."""
        given = [key for key in _MEASURES_OF_LIFE if getattr(self, key) is not None]
        require(len(given) == 1, "give one of life, damage and design_factor")
        with at(given[0]):
            value = numbers(getattr(self, given[0]), context)
            require(
                np.shape(value) in ((), (len(context.names),)), f"give one number, or {len(context.names)}"
            )
            for name, one in zip(context.names, np.broadcast_to(value, len(context.names)), strict=True):
                require(one > 0, f"it must be positive, not {one:g} as for {name!r}")
        lives = {"life": value, "damage": context.years / value, "design_factor": context.years * value}
        return lives[given[0]]

    def _curves(self, context: Context) -> Any:
        """One S-N curve of the case's own, or for each hotspot that of its detail class and environment."""
        either = "give detail and environment, or a curve of your own"
        if self.curve is not None:
            require(self.detail is None and self.environment is None, either)
            with at("curve"):
                return parse(_CURVE, self.curve).build(context)
        require(self.detail is not None, either)
        with at("detail"):
            given = str(self.detail) if type(self.detail) is int else self.detail
            details = _words("detail class", given, [*DETAILS, *map(str, CATEGORIES)], context)
        require(self.environment is not None or not DETAILS.keys() & set(details), either)
        with at("environment"):
            environments = _words("environment", self.environment or "air", ENVIRONMENTS, context)
            for detail, place in zip(details, environments, strict=True):
                require(
                    detail in DETAILS or place == "air", f"the detail category {detail} holds only in air"
                )
        return [named(f"s-n/{detail}/{place}") for detail, place in zip(details, environments, strict=True)]


def _words(kind: str, value: Any, known: Any, context: Context) -> list[str]:
    """One of the `known` words for each component: the same for all, or from a column."""
    if not isinstance(value, dict):
        return [spelt(kind, value, known)] * len(context.names)
    words = []
    for name, label in zip(context.names, context.labels(parse(Column, value).column), strict=True):
        words.append(spelt(f"{kind} of component {name!r},", label or "", known))
    return words
