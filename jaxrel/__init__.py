"""Structural reliability and Bayesian assessment of deteriorating structures, in JAX."""

from jaxrel.core.errors import InputError, ReliabilityError
from jaxrel.core.status import Status
from jaxrel.reliability import Estimate, Posterior, bus, monte_carlo, subset_simulation
from jaxrel.variables import (
    Beta,
    Exponential,
    Gamma,
    Groups,
    Gumbel,
    Lognormal,
    Marginal,
    Normal,
    RandomVector,
    Truncated,
    Uniform,
    Weibull,
)

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "Estimate",
    "Exponential",
    "Gamma",
    "Groups",
    "Gumbel",
    "InputError",
    "Lognormal",
    "Marginal",
    "Normal",
    "Posterior",
    "RandomVector",
    "ReliabilityError",
    "Status",
    "Truncated",
    "Uniform",
    "Weibull",
    "bus",
    "monte_carlo",
    "subset_simulation",
]
