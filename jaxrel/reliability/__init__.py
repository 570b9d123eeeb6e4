"""Methods that give the probability that a limit state is at or below zero."""

from jaxrel.reliability.bus import Posterior, bus
from jaxrel.reliability.estimate import Estimate
from jaxrel.reliability.monte_carlo import monte_carlo
from jaxrel.reliability.subset import subset_simulation

__all__ = ["Estimate", "Posterior", "bus", "monte_carlo", "subset_simulation"]
