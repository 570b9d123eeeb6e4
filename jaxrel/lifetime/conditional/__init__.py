"""Combines components that are independent given a few shared normals. Two engines build on this."""

from jaxrel.lifetime.conditional.nodes import obstacle
from jaxrel.lifetime.conditional.paths import Source
from jaxrel.lifetime.conditional.solve import solve

__all__ = ["Source", "obstacle", "solve"]
