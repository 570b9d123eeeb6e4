"""Further marginals, and copulas."""

from jaxrel.variables.distributions.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from jaxrel.variables.distributions.derived import Largest, Mirrored, Shifted
from jaxrel.variables.distributions.discrete import Bernoulli, Categorical, Poisson
from jaxrel.variables.distributions.exceedance import Exceedance
from jaxrel.variables.distributions.extremes import GEV, GeneralisedPareto
from jaxrel.variables.distributions.mixture import MixtureOf
from jaxrel.variables.distributions.student import Student, StudentCopula
from jaxrel.variables.distributions.triangular import Triangular

__all__ = [
    "GEV",
    "Bernoulli",
    "Categorical",
    "ClaytonCopula",
    "Exceedance",
    "FrankCopula",
    "GeneralisedPareto",
    "GumbelCopula",
    "Largest",
    "Mirrored",
    "MixtureOf",
    "Poisson",
    "Shifted",
    "Student",
    "StudentCopula",
    "Triangular",
]
