"""Discrete and enhanced Bayesian networks, with decisions."""

from jaxrel.networks.discrete.evidence import Interval
from jaxrel.networks.discrete.network import Network
from jaxrel.networks.drawing import draw
from jaxrel.networks.enhanced.infrastructure import connectivity, deterioration, fragility, site_hazard
from jaxrel.networks.enhanced.model import Model
from jaxrel.networks.formats.files import load, save

__all__ = [
    "Interval",
    "Model",
    "Network",
    "connectivity",
    "deterioration",
    "draw",
    "fragility",
    "load",
    "save",
    "site_hazard",
]
