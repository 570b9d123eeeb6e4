"""Methods that give the probability that a limit state is at or below zero."""

from jaxrel.reliability import systems, time_variant
from jaxrel.reliability.automatic import failure_probability
from jaxrel.reliability.bus import Posterior, bus
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.external import External, external
from jaxrel.reliability.form import Form, design_points, form
from jaxrel.reliability.importance import cross_entropy, importance_sampling
from jaxrel.reliability.inverse import inverse_form
from jaxrel.reliability.lines import line_sampling
from jaxrel.reliability.monte_carlo import monte_carlo
from jaxrel.reliability.quasi import quasi_monte_carlo
from jaxrel.reliability.rejection import bus_rejection
from jaxrel.reliability.sensitivity import probability_gradient
from jaxrel.reliability.sorm import sorm
from jaxrel.reliability.subset import subset_simulation
from jaxrel.reliability.sweep import sweep
from jaxrel.reliability.updating import Equality, Inequality, posterior_failure_probability

__all__ = [
    "Equality",
    "Estimate",
    "External",
    "Form",
    "Inequality",
    "Posterior",
    "bus",
    "bus_rejection",
    "cross_entropy",
    "design_points",
    "external",
    "failure_probability",
    "form",
    "importance_sampling",
    "inverse_form",
    "line_sampling",
    "monte_carlo",
    "posterior_failure_probability",
    "probability_gradient",
    "quasi_monte_carlo",
    "sorm",
    "subset_simulation",
    "sweep",
    "systems",
    "time_variant",
]
