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

_NEVER = 2**20  # a year after every life, which marks padding


class Rule(eqx.Module):
    """Acts at the end of each of its `years`. Years past the life are padding."""

    years: Int[Array, " visits"]
    threshold: Array  # one, or one for each method: the least measured value that is repaired

    def start(self, futures: int) -> Any:
        """What the rule remembers at first.

        Args:
            futures: How many are played at once.

        Returns:
            Any pytree.
        """
        return ()

    @abc.abstractmethod
    def inspect(
        self, memory: Any, visit: Array, whole: Condition, key: Array
    ) -> Float[Array, "methods components #futures"]:
        """What to inspect in one campaign.

        Args:
            memory: What the rule remembers.
            visit: The number of the campaign.
            whole: The condition of all components. Only a monitoring system may look at it.
            key: From `jax.random.key(seed)`.

        Returns:
            The chance of each inspection, over methods, components and futures.
        """

    def renew(self, memory: Any, visit: Array, found: Bool[Array, "components futures"]) -> tuple[Any, Array]:
        """What to repair after one campaign.

        Args:
            memory: What the rule remembers.
            visit: The number of the campaign.
            found: Marks where damage was reported, over components and futures.

        Returns:
            What it remembers now, and the components that it repairs.
        """
        return memory, found


class Schedule(Rule):
    """Fixed campaigns, in which whatever is found, or measures `threshold` or more, is repaired.

    Args:
        years: The years of the life with a campaign, rising.
        inspections: `inspections[k, i, m]` is the chance that in `years[k]` component i is inspected by
            method m of the `Costs`: 0 or 1 in a real plan, and in between while one is optimised. With one
            method, the last axis may be left out.
        threshold: In the unit of the measurement; one number, or one for each method.
        repair: The name of the kind of repair, if the `Costs` have several.

    Raises:
        InputError: If an argument is wrong.
    """

    inspections: Float[Array, "visits components methods"]
    repair: str | None = eqx.field(static=True)

    def __init__(
        self,
        years: ArrayLike,
        inspections: ArrayLike,
        *,
        threshold: ArrayLike = 0.0,
        repair: str | None = None,
    ) -> None:
        self.repair = repair
        given = jnp.asarray(years)
        chances = as_float(inspections)
        self.years = given.astype("int32")
        self.threshold = as_float(threshold)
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


class _Padded(Schedule):
    """A schedule that the search made itself. Its padding would not pass the checks."""

    def __init__(self, years: Any, inspections: Any, threshold: Any) -> None:
        self.years = years
        self.inspections = inspections
        self.threshold = threshold
        self.repair = None


def padded(years: np.ndarray, inspections: np.ndarray, threshold: np.ndarray, visits: int) -> Schedule:
    """A schedule of so many `visits`, so that those of different lengths share a compilation."""
    spare = visits - len(years)
    kind = jnp.result_type(float)
    return _Padded(
        np.append(years, _NEVER + np.arange(spare)).astype("int32"),
        np.pad(inspections, ((0, spare), (0, 0), (0, 0))).astype(kind),
        threshold.astype(kind),
    )
