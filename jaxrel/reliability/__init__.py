"""Methods that give the probability that a limit state is at or below zero."""

from jaxrel.reliability import systems, time_variant
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.external import External, external
from jaxrel.reliability.form.first_order import Form, design_points, form
from jaxrel.reliability.form.inverse import inverse_form
from jaxrel.reliability.form.second_order import sorm
from jaxrel.reliability.sampling.automatic import failure_probability
from jaxrel.reliability.sampling.gradient import probability_gradient
from jaxrel.reliability.sampling.importance import cross_entropy, importance_sampling
from jaxrel.reliability.sampling.lines import line_sampling
from jaxrel.reliability.sampling.monte_carlo import monte_carlo
from jaxrel.reliability.sampling.quasi import quasi_monte_carlo
from jaxrel.reliability.sampling.subset import subset_simulation
from jaxrel.reliability.sweep import sweep
from jaxrel.reliability.updating.bus import Posterior, bus
from jaxrel.reliability.updating.conditional import Equality, Inequality, posterior_failure_probability
from jaxrel.reliability.updating.rejection import bus_rejection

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
