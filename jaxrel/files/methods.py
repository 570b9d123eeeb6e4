"""The `[methods.NAME]` tables of a case file."""

from typing import Any

from jaxrel import observations
from jaxrel.core.errors import require
from jaxrel.files.schema import Section, at, parse, parse_kind
from jaxrel.files.variables import variable
from jaxrel.variables import Marginal


class _Exponential(Section):
    scale: float

    def build(self) -> Any:
        return observations.ExponentialCurve(**dict(self))


class _LogLogistic(Section):
    median: float
    slope: float

    def build(self) -> Any:
        return observations.LogLogisticCurve(**dict(self))


class _Tabulated(Section):
    depths: list[float]
    probabilities: list[float]

    def build(self) -> Any:
        return observations.TabulatedCurve(**dict(self))


_CURVES: dict[str, Any] = {"exponential": _Exponential, "log-logistic": _LogLogistic, "table": _Tabulated}


class _Detection(Section):
    curve: Any
    false_calls: float = 0.0
    quality: Any = None

    def build(self) -> observations.Detection:
        with at("curve"):
            curve = parse_kind(_CURVES, self.curve).build()
        with at("quality"):
            quality = None if self.quality is None else variable(self.quality)
            require(quality is None or isinstance(quality, Marginal), "this must be a distribution")
        return observations.Detection(curve, false_calls=self.false_calls, quality=quality)


class _Sizing(Section):
    std: float
    detection: Any = None

    def build(self) -> Any:
        with at("detection"):
            detection = None if self.detection is None else parse(_Detection, self.detection).build()
        return observations.Sizing(std=self.std, detection=detection)


class _Indicator(Section):
    hits: float
    false_calls: float

    def build(self) -> Any:
        return observations.Indicator(**dict(self))


class _Measurement(Section):
    variable: str
    std: float

    def build(self) -> Any:
        return observations.Measurement(**dict(self))


class _Monitoring(Section):
    midpoint: float
    slope: float = 1.0
    false_calls: float = 0.0

    def build(self) -> Any:
        return observations.Monitoring(**dict(self))


class _LoadGauge(Section):
    def build(self) -> Any:
        return observations.LoadGauge()


METHODS: dict[str, Any] = {
    "detection": _Detection,
    "sizing": _Sizing,
    "indicator": _Indicator,
    "measurement": _Measurement,
    "monitoring": _Monitoring,
    "load-gauge": _LoadGauge,
}
