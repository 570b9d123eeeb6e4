"""The combination of loads, design values, and the calibration of a code's partial factors."""

from jaxrel.codes.calibration import CodeCalibration, calibrate
from jaxrel.codes.combination import combined_load
from jaxrel.codes.pulses import Pulses, turkstra
from jaxrel.codes.values import characteristic_value, design_value, partial_factors

__all__ = [
    "CodeCalibration",
    "Pulses",
    "calibrate",
    "characteristic_value",
    "combined_load",
    "design_value",
    "partial_factors",
    "turkstra",
]
