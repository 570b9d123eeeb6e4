from .calibration.cracks import CrackCalibration, calibrate_cracks
from .comparison import FitComparison, compare_fits
from .crack_tests import CrackGrowthFit, fit_crack_growth
from .cycles import Cycles, rainflow
from .detection import DetectionFit, fit_detection_curve
from .marginals import Fit, fit
from .sn_curves import SNFit, fit_sn_curve

__all__ = [
    "CrackCalibration",
    "CrackGrowthFit",
    "Cycles",
    "DetectionFit",
    "Fit",
    "FitComparison",
    "SNFit",
    "calibrate_cracks",
    "compare_fits",
    "fit",
    "fit_crack_growth",
    "fit_detection_curve",
    "fit_sn_curve",
    "rainflow",
]
