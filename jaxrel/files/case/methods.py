"""The `[methods.NAME]` tables of a case file."""

from typing import Any

from jaxrel import observations
from jaxrel.core.errors import require
from jaxrel.files.case.schema import Context, Section, arguments_of, at, parse, parse_kind
from jaxrel.files.case.sensors import SensorsSection
from jaxrel.files.case.variables import by_name, variable
from jaxrel.observations.curves import Curve
from jaxrel.variables import Marginal

_CURVES = {
    "exponential": arguments_of(observations.ExponentialCurve, "scale", ceiling=float | None),
    "log-logistic": arguments_of(observations.LogLogisticCurve, "median", "slope", ceiling=float | None),
    "table": arguments_of(observations.TabulatedCurve, depths=list[float], probabilities=list[float]),
}


class _DetectionSection(Section):
    curve: Any
    false_calls: float = 0.0
    quality: Any = None
    variable: str | None = None

    def build(self, context: Context) -> observations.Detection:
        with at("curve"):
            if isinstance(self.curve, str):
                curve = by_name(self.curve, Curve, "detection curve")
            else:
                curve = parse_kind(_CURVES, self.curve).build(context)
        with at("quality"):
            quality = None if self.quality is None else variable(self.quality)
            require(quality is None or isinstance(quality, Marginal), "this must be a distribution")
        return observations.Detection(
            curve, false_calls=self.false_calls, quality=quality, variable=self.variable
        )


class _SizingSection(Section):
    std: float
    detection: Any = None

    def build(self, context: Context) -> Any:
        with at("detection"):
            detection = (
                None if self.detection is None else parse(_DetectionSection, self.detection).build(context)
            )
        return observations.Sizing(std=self.std, detection=detection)


METHODS: dict[str, Any] = {
    "detection": _DetectionSection,
    "sizing": _SizingSection,
    "indicator": arguments_of(observations.Indicator, "hits", "false_calls"),
    "measurement": arguments_of(observations.Measurement, "std", variable=str),
    "thickness": arguments_of(observations.ThicknessGauge, "std"),
    "strain": arguments_of(observations.StrainGauge, cov=float | None, year_cov=float | None),
    "monitoring": arguments_of(
        observations.Monitoring, "midpoint", slope=float | None, false_calls=float | None, counts=str | None
    ),
    "sensors": SensorsSection,
    "load-gauge": arguments_of(observations.LoadGauge),
}
