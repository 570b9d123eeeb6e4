"""What inspections and monitoring show, and how likely each outcome is."""

from jaxrel.observations.curves import ExponentialCurve, LogLogisticCurve, TabulatedCurve
from jaxrel.observations.detection import Detection, Indicator
from jaxrel.observations.measurement import Measurement, Sizing, ThicknessGauge
from jaxrel.observations.method import Condition, Likelihood, Method, Outcome
from jaxrel.observations.monitoring import LoadGauge, Monitoring, Sensors
from jaxrel.observations.observation import Observation
from jaxrel.observations.strain import StrainGauge

__all__ = [
    "Condition",
    "Detection",
    "ExponentialCurve",
    "Indicator",
    "Likelihood",
    "LoadGauge",
    "LogLogisticCurve",
    "Measurement",
    "Method",
    "Monitoring",
    "Observation",
    "Outcome",
    "Sensors",
    "Sizing",
    "StrainGauge",
    "TabulatedCurve",
    "ThicknessGauge",
]
