"""Methods that give the probability that a limit state is at or below zero."""

from jaxrel.reliability.automatic import failure_probability
from jaxrel.reliability.bus import Posterior, bus
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.external import external
from jaxrel.reliability.form import Form, design_points, form, inverse_form
from jaxrel.reliability.monte_carlo import monte_carlo
from jaxrel.reliability.sorm import sorm
from jaxrel.reliability.subset import subset_simulation

__all__ = [
    "Estimate",
    "Form",
    "Posterior",
    "bus",
    "failure_probability",
    "design_points",
    "external",
    "form",
    "inverse_form",
    "monte_carlo",
    "sorm",
    "subset_simulation",
]
