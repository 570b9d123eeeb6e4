"""The shipped examples."""

from jaxrel.examples.cases import load, names
from jaxrel.examples.frame_networks import (
    portal_frame,
    portal_frame_life,
    portal_frame_life_model,
    portal_frame_model,
)
from jaxrel.examples.railway_network import railway, railway_model, railway_observations

__all__ = [
    "load",
    "names",
    "portal_frame",
    "portal_frame_life",
    "portal_frame_life_model",
    "portal_frame_model",
    "railway",
    "railway_model",
    "railway_observations",
]
