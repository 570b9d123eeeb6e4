"""Laws that give a component's damage at an age."""

from jaxrel.deterioration.chloride import Chloride
from jaxrel.deterioration.gamma_process import GammaProcess
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.miner import Miner
from jaxrel.deterioration.numerical_paris import NumericalParis
from jaxrel.deterioration.paris import Paris
from jaxrel.deterioration.paris_process import ParisProcess
from jaxrel.deterioration.process import Process
from jaxrel.deterioration.sn_curve import SNCurve
from jaxrel.deterioration.surface_crack import SurfaceCrack
from jaxrel.deterioration.wall_loss import WallLoss

__all__ = [
    "Chloride",
    "GammaProcess",
    "Law",
    "Miner",
    "NumericalParis",
    "Paris",
    "ParisProcess",
    "Process",
    "SNCurve",
    "SurfaceCrack",
    "WallLoss",
]
