"""What decides on inspections and repairs, and the simplest such rule: a fixed schedule."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxrel.core.errors import require
from jaxrel.core.special import as_float
from jaxrel.observations import Condition


class Rule(eqx.Module):
    """Acts at the end of each of its `years`. Years past the life are padding."""

    years: Int[Array, " visits"]
    threshold: Array  # one, or one for each method: the least measured value that is repaired

    def start(self, futures: int) -> Any:
        """What it remembers at first."""
        return ()

    @abc.abstractmethod
    def inspect(
        self, memory: Any, visit: Array, whole: Condition, key: Array
    ) -> Float[Array, "methods components #futures"]:
        """The chance of each inspection. Only a monitoring system may look at the `whole` condition."""

    def renew(self, memory: Any, visit: Array, found: Bool[Array, "components futures"]) -> tuple[Any, Array]:
        """What it remembers now, and the components that it repairs."""
        return memory, found


class Schedule(Rule):
    """Fixed campaigns, in which whatever is found, or measures `threshold` or more, is repaired.

    `inspections[k, i, m]` is the chance that in `years[k]` component i is inspected by method m of the
    `Costs`: 0 or 1 in a real plan, and in between while one is optimised. With one method, the last axis
    may be left out.
    """

    inspections: Float[Array, "visits components methods"]

    def __init__(self, years: ArrayLike, inspections: ArrayLike, *, threshold: ArrayLike = 0.0) -> None:
        given, chances = jnp.asarray(years), as_float(inspections)
        self.years, self.threshold = given.astype("int32"), as_float(threshold)
        self.inspections = chances[..., None] if chances.ndim == 2 else chances
        require(
            given.ndim == 1 and self.inspections.ndim == 3 and len(chances) == len(given),
            f"Schedule: inspections must run over the {given.size} years, then components, then methods, "
            f"and have shape {chances.shape}",
        )
        require(self.years == given, "Schedule: the years must be whole numbers")
        require(jnp.diff(self.years) > 0, "Schedule: the years must rise")
        require(
            jnp.all(self.inspections >= 0) & jnp.all(self.inspections.sum(2) <= 1 + 1e-6),
            "Schedule: a component's chances of inspection in a year must add up to between 0 and 1",
        )
        require(jnp.isfinite(self.threshold), "Schedule: the threshold must be finite")

    def inspect(self, memory: Any, visit: Array, whole: Condition, key: Array) -> Array:
        return self.inspections[visit].T[..., None]


def padded(years: np.ndarray, inspections: np.ndarray, threshold: np.ndarray, visits: int) -> Schedule:
    """A schedule of so many `visits`, so that those of different lengths share a compilation."""
    spare = visits - len(years)
    inspections = np.pad(inspections, ((0, spare), (0, 0), (0, 0)))
    arrays = np.append(years, 2**20 + np.arange(spare)).astype("int32"), inspections, threshold
    schedule = object.__new__(Schedule)  # the search makes thousands, which need no checks
    for name, array in zip(("years", "inspections", "threshold"), arrays, strict=True):
        object.__setattr__(schedule, name, array if name == "years" else array.astype(jnp.result_type(float)))
    return schedule
