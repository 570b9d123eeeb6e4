"""The `[methods.NAME]` tables of a case file."""

from typing import Any

from jaxrel import observations
from jaxrel.core.errors import require
from jaxrel.files.case.schema import Context, Section, at, parse, parse_kind
from jaxrel.files.case.sensors import SensorsSection
from jaxrel.files.case.variables import by_name, variable
from jaxrel.observations.curves import Curve
from jaxrel.variables import Marginal


class _ExponentialSection(Section):
    scale: float
    ceiling: float | None = None

    def build(self) -> Any:
        return observations.ExponentialCurve(**dict(self))


class _LogLogisticSection(Section):
    median: float
    slope: float
    ceiling: float | None = None

    def build(self) -> Any:
        return observations.LogLogisticCurve(**dict(self))


class _TabulatedSection(Section):
    depths: list[float]
    probabilities: list[float]

    def build(self) -> Any:
        return observations.TabulatedCurve(**dict(self))


_CURVES: dict[str, Any] = {
    "exponential": _ExponentialSection,
    "log-logistic": _LogLogisticSection,
    "table": _TabulatedSection,
}


class _DetectionSection(Section):
    curve: Any
    false_calls: float = 0.0
    quality: Any = None
    variable: str | None = None

    def build(self) -> observations.Detection:
        with at("curve"):
            curve = (
                by_name(self.curve, Curve, "detection curve")
                if isinstance(self.curve, str)
                else parse_kind(_CURVES, self.curve).build()
            )
        with at("quality"):
            quality = None if self.quality is None else variable(self.quality)
            require(quality is None or isinstance(quality, Marginal), "this must be a distribution")
        return observations.Detection(
            curve, false_calls=self.false_calls, quality=quality, variable=self.variable
        )


class _SizingSection(Section):
    std: float
    detection: Any = None

    def build(self) -> Any:
        with at("detection"):
            detection = None if self.detection is None else parse(_DetectionSection, self.detection).build()
        return observations.Sizing(std=self.std, detection=detection)


class _IndicatorSection(Section):
    hits: float
    false_calls: float

    def build(self) -> Any:
        return observations.Indicator(**dict(self))


class _MeasurementSection(Section):
    variable: str
    std: float

    def build(self) -> Any:
        return observations.Measurement(**dict(self))


class _ThicknessSection(Section):
    std: float

    def build(self) -> Any:
        return observations.ThicknessGauge(**dict(self))


class _MonitoringSection(Section):
    midpoint: float
    slope: float = 1.0
    false_calls: float = 0.0

    def build(self) -> Any:
        return observations.Monitoring(**dict(self))


class _LoadGaugeSection(Section):
    def build(self) -> Any:
        return observations.LoadGauge()


METHODS: dict[str, Any] = {
    "detection": _DetectionSection,
    "sizing": _SizingSection,
    "indicator": _IndicatorSection,
    "measurement": _MeasurementSection,
    "thickness": _ThicknessSection,
    "monitoring": _MonitoringSection,
    "sensors": SensorsSection,
    "load-gauge": _LoadGaugeSection,
}


def method_of(table: Any, context: Context) -> Any:
    section = parse_kind(METHODS, table)
    return section.build(context) if isinstance(section, SensorsSection) else section.build()
