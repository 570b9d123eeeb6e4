"""Discrete and enhanced Bayesian networks, with decisions."""

from jaxrel.networks.drawing import draw
from jaxrel.networks.evidence import Interval
from jaxrel.networks.files import load, save
from jaxrel.networks.infrastructure import connectivity, deterioration, fragility, site_hazard
from jaxrel.networks.model import Model
from jaxrel.networks.network import Network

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
