"""The capacity of a damaged structure, and the load on it."""

from jaxrel.structures.bars import Bar, Tube
from jaxrel.structures.daniels import Daniels
from jaxrel.structures.fleet import Fleet
from jaxrel.structures.frame import Frame
from jaxrel.structures.girder import Girder
from jaxrel.structures.load import Load
from jaxrel.structures.logic import CutSets, KOutOfN, Parallel, Series
from jaxrel.structures.several_loads import SeveralLoads
from jaxrel.structures.structure import Capacity, Structure
from jaxrel.structures.table import CapacityTable
from jaxrel.structures.weakening import Weakening

__all__ = [
    "Bar",
    "Capacity",
    "CapacityTable",
    "CutSets",
    "Daniels",
    "Fleet",
    "Frame",
    "Girder",
    "KOutOfN",
    "Load",
    "Parallel",
    "Series",
    "SeveralLoads",
    "Structure",
    "Tube",
    "Weakening",
]
