"""Laws that give a component's damage at an age."""

from jaxrel.deterioration.chloride import Chloride
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.miner import Miner
from jaxrel.deterioration.numerical_paris import NumericalParis
from jaxrel.deterioration.paris import Paris

__all__ = ["Chloride", "Law", "Miner", "NumericalParis", "Paris"]
