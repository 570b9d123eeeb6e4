"""One life of a component: its variables and what was observed of it."""

from collections.abc import Callable, Collection

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import as_float
from jaxrel.deterioration import Law
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.model.record import Rows
from jaxrel.observations import Condition, Method
from jaxrel.variables.vector import Values

# The marginals are tabulated over so many standard deviations each way, beyond any grid, in so many steps.
_REACH = 10.0
_STEPS = 4096


class LifeClasses(eqx.Module):
    """One life of each class, along the first axis of `component` and `inspections`."""

    components: Components
    methods: dict[str, Method]
    component: Int[Array, " classes"]
    # Where a repair keeps a residual: its number among all that are kept, and otherwise -1.
    kept: Int[Array, "classes random"] | None
    inspections: dict[str, Rows]  # by method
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
    inspections: dict[str, Rows]
    years: int = eqx.field(static=True)

    def __init__(
        self,
        lives: LifeClasses,
        component: Array,
        inspections: dict[str, Rows],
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
        return jnp.any(jnp.array([rows.counted.any() for rows in self.inspections.values()], bool))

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
        return jnp.concatenate([jnp.zeros(0, "int32"), *(rows.age for rows in self.inspections.values())])

    def terms(self, condition: Callable[[Array], Condition], only: Collection[str] | None = None) -> Array:
        """The log-likelihood of each visit, in the order of `ages`, from the condition at an age."""

        def by(method: Method, rows: Rows) -> Array:
            terms = jax.vmap(lambda row: method.log_likelihood(condition(row.age), row.outcome))(rows)
            return jnp.where(rows.counted, terms.clip(IMPOSSIBLE), 0)

        names = [name for name in self.inspections if only is None or name in only]
        return jnp.concatenate([jnp.zeros(0), *(by(self.methods[n], self.inspections[n]) for n in names)])
