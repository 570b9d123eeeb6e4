"""What decides on inspections and repairs: a fixed schedule, or a rule that reads what was found."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Real

from jaxrel.core.errors import require
from jaxrel.core.functions import UserFunction
from jaxrel.core.special import as_float, numpy_unless_traced
from jaxrel.observations import Condition

_ROUNDING = 1e-6  # by which chances may add up to more than 1


class Strategy(eqx.Module):
    """It acts at each of its `years`, in many futures at once. These run along the last axis."""

    years: Real[Array, " campaigns"]
    threshold: Array  # one, or one for each method: the least measured value that is repaired

    def _start(self, components: int, futures: int) -> Any:
        """What it remembers at first."""
        return ()

    @abc.abstractmethod
    def _inspect(
        self, memory: Any, number: Array, whole: Condition, key: Array
    ) -> Float[Array, "methods components #futures"]:
        """The chance of each inspection in the campaign of this `number`. Only an alarm sees `whole`."""

    def _renew(
        self, memory: Any, number: Array, inspected: Array, found: Bool[Array, "components futures"]
    ) -> tuple[Any, Array]:
        """What it remembers after a campaign, and the components that it repairs."""
        return memory, found


def are_chances(chances: Array, methods: int) -> Array:
    """Whether those of each component add up to between 0 and 1, along the axis of the `methods`."""
    return (chances >= 0).all() & (chances.sum(methods) <= 1 + _ROUNDING).all()


def _checked_times(kind: str, years: ArrayLike, threshold: ArrayLike) -> tuple[Array, Array]:
    xp = numpy_unless_traced(years, threshold)
    times = xp.asarray(years)
    require(times.ndim == 1, f"{kind}: the years must be a list of numbers")
    require(xp.diff(times) > 0, f"{kind}: the years must rise")
    require(xp.isfinite(xp.asarray(threshold)), f"{kind}: the threshold must be finite")
    return jnp.asarray(times), as_float(threshold)


class Schedule(Strategy):
    """Fixed campaigns, in which whatever is found, or measures `threshold` or more, is repaired.

    Under `jit` its values cannot be checked, and one that makes no sense costs NaN.

    Args:
        years: The times of the campaigns in years of the life, rising. 9 is the end of year 9, and 8.5 its
            middle.
        inspections: `inspections[k, i, m]` is the chance that at `years[k]` component i is inspected by
            method m of the `Costs`: 0 or 1 in a real plan, and in between while one is optimised. With one
            method, the last axis may be left out.
        threshold: In the unit of the measurement; one number, or one for each method.
        repair: The name of the kind of repair, if the `Costs` have several.
    """

    inspections: Float[Array, "campaigns components methods"]
    repair: str | None = eqx.field(static=True)

    def __init__(
        self,
        years: ArrayLike,
        inspections: ArrayLike,
        *,
        threshold: ArrayLike = 0.0,
        repair: str | None = None,
    ) -> None:
        self.years, self.threshold = _checked_times("Schedule", years, threshold)
        self.repair = repair
        given = numpy_unless_traced(inspections).asarray(inspections, float)
        chances = given[..., None] if given.ndim == 2 else given
        self.inspections = as_float(chances)
        require(
            chances.ndim == 3 and len(chances) == len(self.years),
            f"Schedule: inspections must run over the {len(self.years)} years, then components, then "
            f"methods, and have shape {given.shape}",
        )
        require(
            are_chances(chances, 2),
            "Schedule: a component's chances of inspection in a year must add up to between 0 and 1",
        )

    def _inspect(self, memory: Any, number: Array, whole: Condition, key: Array) -> Array:
        return self.inspections[number].T[..., None]


class Findings(NamedTuple):
    """What a `Rule` knows before a campaign. The rows of this campaign and of later ones are false.

    Attributes:
        number: Of this campaign, from 0.
        year: Its time, in years of the life.
        inspected: Marks what was inspected, over campaigns and components.
        found: Marks where damage was found, or measured at the threshold or above.
    """

    number: Array
    year: Array
    inspected: Bool[Array, "campaigns components"]
    found: Bool[Array, "campaigns components"]


class Rule(Strategy):
    """Campaigns at fixed times, whose inspections follow from what the earlier ones found.

    Whatever is found is repaired. The cost has a gradient in the `parameters` wherever the chances lie
    strictly between 0 and 1, as those of a sigmoid do.

    Args:
        years: The times of the campaigns in years of the life, rising.
        function: `function(parameters, findings)` gives the chance of each inspection, over components and
            then the methods of the `Costs`. With one method, that axis may be left out.
        parameters: Any pytree of arrays.
        threshold: In the unit of the measurement; one number, or one for each method.
        repair: The name of the kind of repair, if the `Costs` have several.
    """

    function: UserFunction
    parameters: Any
    repair: str | None = eqx.field(static=True)

    def __init__(
        self,
        years: ArrayLike,
        function: Callable[[Any, Findings], Array],
        parameters: Any = None,
        *,
        threshold: ArrayLike = 0.0,
        repair: str | None = None,
    ) -> None:
        self.years, self.threshold = _checked_times("Rule", years, threshold)
        require(len(self.years) > 0, "Rule: it needs at least one campaign")
        self.function = UserFunction(function, "rule")
        self.parameters = jax.tree.map(jnp.asarray, parameters)
        self.repair = repair

    def _start(self, components: int, futures: int) -> Any:
        return (jnp.zeros((len(self.years), components, futures), bool),) * 2

    def _inspect(self, memory: Any, number: Array, whole: Condition, key: Array) -> Array:
        def one(inspected: Array, found: Array) -> Array:
            findings = Findings(number, as_float(self.years)[number], inspected, found)
            return jnp.atleast_2d(as_float(self.function(self.parameters, findings)).T)

        return jax.vmap(one, -1, -1)(*memory)

    def _renew(self, memory: Any, number: Array, inspected: Array, found: Array) -> tuple[Any, Array]:
        return (memory[0].at[number].set(inspected), memory[1].at[number].set(found)), found


def fingerprinted_rule(rule: Rule, components: int, methods: int) -> Rule:
    """The rule as a kernel must get it, so that a changed constant is noticed. Its shape is checked."""
    nothing = jnp.zeros((len(rule.years), components), bool)
    findings = Findings(jnp.asarray(0), as_float(0), nothing, nothing)

    def use(function: UserFunction, parameters: Any, findings: Findings) -> Array:
        chances = as_float(function(parameters, findings))
        require(
            chances.shape in ((components, methods), *[(components,)] * (methods == 1)),
            f"the rule must give chances for {components} components and {methods} methods, "
            f"not shape {chances.shape}",
        )
        return chances

    marked = rule.function.fingerprinted(use, rule.parameters, findings)
    return eqx.tree_at(lambda old: old.function, rule, marked)
