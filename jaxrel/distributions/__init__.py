"""Further marginals, and copulas."""

from jaxrel.distributions.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from jaxrel.distributions.derived import Largest, Mirrored, Shifted
from jaxrel.distributions.discrete import Bernoulli, Categorical, Poisson
from jaxrel.distributions.extremes import GEV, GeneralisedPareto
from jaxrel.distributions.mixture import MixtureOf
from jaxrel.distributions.student import Student, StudentCopula
from jaxrel.distributions.triangular import Triangular

__all__ = [
    "GEV",
    "Bernoulli",
    "Categorical",
    "ClaytonCopula",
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
