"""A Gaussian process in place of a costly model, and the choice of the runs that teach it most."""

from jaxrel.reliability.costly.surrogates.active import LearnedEstimate, active_learning

__all__ = ["LearnedEstimate", "active_learning"]
