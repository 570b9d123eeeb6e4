"""One life of a component: its variables and what was observed of it."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.special import as_float
from jaxrel.deterioration import Law
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.observations import Condition, Method, Outcome
from jaxrel.variables.vector import Values

# The marginals are tabulated over so many standard deviations each way, beyond any grid, in so many steps.
_REACH = 10.0
_STEPS = 4096


class Inspections(NamedTuple):
    """The observations by one method. Padding, and what is not known yet, is not `counted`."""

    age: Int[Array, "*lives visits"]
    outcome: Outcome
    counted: Bool[Array, "*lives visits"]


class LifeClasses(eqx.Module):
    """One life of each class, along the first axis of `component` and `inspections`."""

    components: Components
    methods: dict[str, Method]
    component: Int[Array, " classes"]
    # Where a repair keeps a residual: its number among all that are kept, and otherwise -1.
    kept: Int[Array, "classes random"] | None
    inspections: dict[str, Inspections]
    years: int = eqx.field(static=True)
    common: tuple[str, ...] = eqx.field(static=True)  # the variables with a common factor, or that are kept
    dimension: int = eqx.field(static=True)  # the common factors and the kept ones


class LifeClass(eqx.Module):
    """One life that stands for all with the same model and the same record."""

    law: Law
    random: tuple[str, ...] = eqx.field(static=True)
    common: tuple[str, ...] = eqx.field(static=True)
    medians: Values
    # The searches evaluate the marginals very often, and some take an iteration each time.
    quantiles: Float[Array, "random normals"]
    own_share: Float[Array, " random"]
    methods: dict[str, Method]
    inspections: dict[str, Inspections]
    years: int = eqx.field(static=True)

    def __init__(
        self,
        lives: LifeClasses,
        component: Array,
        inspections: dict[str, Inspections],
        kept: Array | None = None,
    ) -> None:
        components = lives.components
        normals = jnp.linspace(-_REACH, _REACH, _STEPS + 1)
        self.law = components.law
        self.random = components.random
        self.common = lives.common
        values = jax.vmap(lambda u: components.values(jnp.full(len(self.random), u), component))(normals)
        self.medians = {name: column[_STEPS // 2] for name, column in values.items()}
        self.quantiles = as_float([values[name] for name in self.random]).reshape(-1, _STEPS + 1)
        own_share = components.own_share[:, component]
        self.own_share = own_share if kept is None else jnp.where(kept >= 0, 0, own_share)
        self.methods = lives.methods
        self.inspections = inspections
        self.years = lives.years

    @property
    def observed(self) -> Array:
        """Whether any of its inspections counts."""
        return jnp.any(
            jnp.array([inspections.counted.any() for inspections in self.inspections.values()], bool)
        )

    def moved(self, values: Values, variable: int | Array, normal: Array) -> Values:
        """`values`, with the random variable of this number at `normal`."""
        step = jnp.floor(normal * (_STEPS / 2 / _REACH)).clip(-_STEPS // 2, _STEPS // 2 - 1)
        index = step.astype("int32") + _STEPS // 2
        low = self.quantiles[variable, index]
        high = self.quantiles[variable, index + 1]
        value = low + (normal * (_STEPS / 2 / _REACH) - step) * (high - low)
        if isinstance(variable, int):
            return values | {self.random[variable]: value}
        return values | {n: jnp.where(variable == k, value, values[n]) for k, n in enumerate(self.random)}

    def ages(self) -> Int[Array, " visits"]:
        """The age at each inspection, method by method."""
        return jnp.concatenate(
            [jnp.zeros(0, "int32"), *(inspections.age for inspections in self.inspections.values())]
        )

    def terms(self, condition: Callable[[Array], Condition], only: Collection[str] | None = None) -> Array:
        """The log-likelihood of each visit, in the order of `ages`, from the condition at an age."""

        def by(name: str) -> Array:
            def term(visit: Inspections) -> Array:
                return self.methods[name].log_likelihood(condition(visit.age), visit.outcome)

            return jnp.where(
                self.inspections[name].counted, jax.vmap(term)(self.inspections[name]).clip(IMPOSSIBLE), 0
            )

        return jnp.concatenate(
            [jnp.zeros(0), *(by(n) for n in self.inspections if only is None or n in only)]
        )
