"""The capacity of a damaged structure, and the load on it."""

from jaxrel.structures.daniels import Daniels
from jaxrel.structures.load import Load
from jaxrel.structures.structure import Capacity, Structure
from jaxrel.structures.table import CapacityTable

__all__ = ["Capacity", "CapacityTable", "Daniels", "Load", "Structure"]
