"""Distributions, S-N curves and detection curves from data."""

from jaxrel.fitting.comparison import FitComparison, compare_fits
from jaxrel.fitting.detection import DetectionFit, fit_detection_curve
from jaxrel.fitting.marginals import Fit, fit
from jaxrel.fitting.sn_curves import SNFit, fit_sn_curve

__all__ = [
    "DetectionFit",
    "Fit",
    "FitComparison",
    "SNFit",
    "compare_fits",
    "fit",
    "fit_detection_curve",
    "fit_sn_curve",
]
