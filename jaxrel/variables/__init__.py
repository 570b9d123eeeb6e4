"""Marginals and their dependence."""

from jaxrel.variables.closed_form import Exponential, Gumbel, Lognormal, Normal, Uniform, Weibull
from jaxrel.variables.conditional import Conditional
from jaxrel.variables.draws import Draws
from jaxrel.variables.factors import Groups
from jaxrel.variables.field import Field
from jaxrel.variables.log_concave import Beta, Gamma
from jaxrel.variables.marginal import Marginal
from jaxrel.variables.occasional import Occasional
from jaxrel.variables.truncated import Truncated
from jaxrel.variables.vector import RandomVector

__all__ = [
    "Beta",
    "Conditional",
    "Draws",
    "Exponential",
    "Field",
    "Gamma",
    "Groups",
    "Gumbel",
    "Lognormal",
    "Marginal",
    "Normal",
    "Occasional",
    "RandomVector",
    "Truncated",
    "Uniform",
    "Weibull",
]
