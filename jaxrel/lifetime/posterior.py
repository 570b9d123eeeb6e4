"""The posterior as weighted states: what the inspections taught."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import AssumptionWarning, InputError, is_traced, require, require_count, unknown
from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import fast_key
from jaxrel.core.progress import stretch
from jaxrel.core.ratio import UNSEEN, ratio
from jaxrel.core.special import as_float, safe_log
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.doubts import record_doubts
from jaxrel.lifetime.engines.choice import ENGINES, Engine, choose_engine, explain
from jaxrel.lifetime.engines.job import Job
from jaxrel.lifetime.engines.pool import Accuracy
from jaxrel.lifetime.model.checks import all_checked, without_rows_between_repairs
from jaxrel.lifetime.model.components import declared_random
from jaxrel.lifetime.model.fingerprinted import fingerprinted
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import Window
from jaxrel.lifetime.model.system import System, condition_of
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.observations import Condition
from jaxrel.variables.vector import Values

MAX_NUMBERS = 2**27  # in all the states together: 1 GB in float64
_MOST_TABULATED = 16  # variables; a random process has one for each year


class States(Shown):
    """Weighted samples of the whole system. Arrays run over states, then over components.

    Attributes:
        weights: One for each state. They add up to one.
    """

    weights: Float[Array, " states"]  # they add up to one
    _model: LifetimeModel
    _sample: Sample
    _replicates: int = eqx.field(static=True)  # independent runs, laid end to end

    @property
    def effective_samples(self) -> Array:
        """The effective number of states, by the weights alone. States of one run may be correlated too."""
        return 1 / jnp.sum(self.weights**2)

    @property
    def shared(self) -> Values:
        """By variable, the common factors of the components: standard normal in the prior."""
        layout = self._model.system.components.shared_layout
        return {name: self._sample.common[:, part] for name, part in layout.items()}

    @property
    def lasting(self) -> Values:
        """The time-invariant variables of the structure and of the load."""
        structure, load = jax.vmap(self._model.time_invariant_values)(self._sample)
        return structure | load

    def variables(self, year: int | None = None) -> Values:
        """The variables of the components that are in place in a year.

        Args:
            year: Of the life; by default the last.

        Returns:
            By name, their values over states and components.
        """
        return _in_year(self, self._year(year)).variables

    def damage(self, year: int) -> Float[Array, "states components"]:
        """The damage of the components at the end of a year.

        Args:
            year: Of the life.

        Returns:
            The damage over states and components, in the law's unit.
        """
        return _in_year(self, self._year(year)).damage

    def mean(self, values: Float[Array, "states *shape"]) -> Float[Array, "*shape"]:
        """The posterior mean.

        Args:
            values: Any quantity, with the states along its first axis.
        """
        return jnp.tensordot(self.weights, values, 1, precision="highest")

    def quantile(self, values: Float[Array, "states *shape"], share: float) -> Float[Array, "*shape"]:
        """A posterior quantile.

        Args:
            values: Any quantity, with the states along its first axis.
            share: The probability below the quantile, from 0 to 1.
        """
        order = jnp.argsort(values, axis=0)
        place = jnp.sum(jnp.cumsum(self.weights[order], axis=0) < share, axis=0).clip(max=len(order) - 1)
        return jnp.take_along_axis(jnp.take_along_axis(values, order, 0), place[None], 0)[0]

    def exceedance(self, level: ArrayLike) -> Band:
        """The probability that damage reaches a level.

        Args:
            level: In the unit of the damage.

        Returns:
            The probability with its 95 % interval, over components and then years.
        """
        return _exceedance(self, as_float(level))

    def correlation(
        self, first: str | int, second: str | int, *, of: str = "damage"
    ) -> Float[Array, " years"]:
        """The posterior correlation between two components.

        Args:
            first: One component's name.
            second: The other's.
            of: `"damage"` or `"failure"`.

        Returns:
            The correlation by year; NaN where one of them does not vary.
        """
        names = self._model.system.components.names
        require(of in ("damage", "failure"), unknown("quantity", of, ["damage", "failure"]))
        for name in map(str, (first, second)):
            require(name in names, unknown("component", name, names))
        return _correlation(
            self, jnp.asarray([names.index(str(first)), names.index(str(second))]), of == "damage"
        )

    def __repr__(self) -> str:
        if not isinstance(self.weights, Array) or is_traced(self):
            return eqx.tree_pformat(self)
        return f"{len(self.weights):,} weighted states of the system, {self.effective_samples:,.0f} effective"

    def _columns(self) -> Columns:
        system = self._model.system
        variables = self.variables() | {"damage": self.damage(system.years)}
        table: Columns = {"component": system.components.names}
        for name in ("damage", *declared_random(system.components)[:_MOST_TABULATED]):
            mean = self.mean(variables[name])
            table |= {f"{name}_mean": mean, f"{name}_std": np.sqrt(self.mean((variables[name] - mean) ** 2))}
        return table

    def _draw(self, *names: str, component: str | int | None = None, year: int | None = None) -> Any:
        """`damage` or variables, of one component in one year; by default of the first in the last."""
        components = self._model.system.components
        component = components.names[0] if component is None else str(component)
        require(component in components.names, unknown("component", component, components.names))
        when = self._year(year)
        prior = replace(self, _sample=self._model.prior(jax.random.key(0), len(self.weights)))

        def read(states: States) -> dict[str, np.ndarray]:
            damage, _, variables = jax.device_get(_in_year(states, when))
            place = components.names.index(component)
            return {name: values[:, place] for name, values in (variables | {"damage": damage}).items()}

        after = read(self)
        names = names or ("damage", *declared_random(components)[:2])
        for name in names:
            require(name in after, unknown("variable", name, after))
        figure = figures.histograms({name: after[name] for name in names}, self.weights, read(prior))
        figure.suptitle(f"Component {component} in year {when}", parse_math=False, fontsize=11)
        return figure

    def _year(self, year: int | None) -> Array:
        years = self._model.system.years
        return jnp.asarray(years if year is None else require_count("year", year, 1, years))


@Kernel
def _in_year(states: States, year: Array, some: Array | None = None) -> Condition:
    """The condition, over the states, of `some` components, by default of all."""
    model = states._model
    law = states._model.system.components.law
    lives = model.current_lives(year) if some is None else model.current_lives(year)[some]
    values = jax.vmap(model.life_values, (0, None))(states._sample, lives)
    ages = as_float(year - model.record.lives.start[lives])
    seen = jax.vmap(jax.vmap(partial(condition_of, law)), (0, None))(values, ages)
    return seen._replace(variables=seen.variables | values)


@Kernel
def _exceedance(states: States, level: Array) -> Band:
    """The weight at or above `level`, with an interval from the spread of the independent runs."""
    count = states._replicates
    weights = states.weights.reshape(count, -1)

    def by_replicate(year: Array) -> Array:
        reached = _in_year(states, year).damage >= level
        return jnp.sum(weights[..., None] * reached.reshape(*weights.shape, -1), axis=1)

    parts = jax.lax.map(by_replicate, jnp.arange(1, states._model.system.years + 1)).transpose(1, 2, 0)
    estimate, error, half = ratio(parts, weights.sum(1))
    estimate = estimate.clip(max=1)
    half = jnp.hypot(half, UNSEEN / states.effective_samples)  # what no state may have shown
    bounds = safe_log(estimate - half), jnp.log(estimate + half).clip(max=0)
    return Band(safe_log(estimate), *bounds, jnp.where(estimate > 0, error / estimate, 0))


@Kernel
def _correlation(states: States, pair: Array, of_damage: bool) -> Array:
    """By year, the weighted correlation of the damage or the failure of a `pair` of components."""

    def one(year: Array) -> Array:
        seen = _in_year(states, year, pair)
        values = as_float(seen.damage if of_damage else seen.failed)
        offsets = values - states.mean(values)
        varies = jnp.all(values.max(0) > values.min(0))
        return jnp.where(
            varies, states.mean(offsets.prod(1)) / jnp.sqrt(states.mean(offsets**2).prod()), jnp.nan
        )

    return jax.lax.map(one, jnp.arange(1, states._model.system.years + 1))


def posterior(
    system: System, observations: Iterable[Any] = (), *, key: Array, engine: str = "auto", samples: int = 8192
) -> States:
    """Weighted states of the system, given all the observations: what the inspections taught.

    Args:
        system: The structure, with its components, load and methods.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        engine: `"hierarchical"`, `"sampling"`, or `"auto"`.
        samples: The least number of states.

    Raises:
        InputError: If an observation is wrong, or the record cannot be under the model. It names the row.
        ReliabilityError: If the engine reached no answer.
    """
    samples = require_count("samples", samples, 1, 1e7)
    require(
        getattr(system, "stress_factors", None) is None,
        "posterior cannot follow load that moves to the neighbours of a lost member: give "
        "redistribution=False",
    )
    job, model, chosen = posterior_job(system, observations, key, engine)
    require(
        samples * model.dimension <= MAX_NUMBERS,
        f"{samples:,} states of {model.dimension:,} variables pass the limit of {MAX_NUMBERS:,} numbers",
    )
    assert chosen.draw is not None
    runs = list(chosen.draw(job, model, samples))
    sample, log_weight = jax.tree.map(lambda *parts: jnp.concatenate(parts), *runs)
    return States(jax.nn.softmax(log_weight), model, sample, len(runs))


def posterior_job(
    system: System, observations: Iterable[Any], key: Array, engine: str
) -> tuple[Job, LifetimeModel, Engine]:
    """The job of drawing states given all the `observations`, its model, and an engine that can do it."""
    require(isinstance(system, System), f"the first argument must be a System, not {type(system).__name__}")
    system, years = unrolled(fingerprinted(system)), system.years
    given = all_checked(system, observations)
    rows = without_rows_between_repairs(given)
    for doubt in () if is_traced(system, key) else record_doubts(system, given):
        warnings.warn(doubt, AssumptionWarning, stacklevel=3)
    windows = [Window(1, years, years)]
    any_accuracy = Accuracy(as_float(1), as_float(0), jnp.asarray(False))
    job = Job(system, rows, windows, fast_key(key), any_accuracy, 1.0, stretch(None), True, explain)
    model = job.model()
    # Evidence of the whole structure would leave the other engines' states with uneven weights.
    chosen, _ = choose_engine(
        "sampling" if engine == "auto" and model.has_global_evidence else engine, system, rows, smooth=True
    )
    if chosen.draw is None:
        able = " or ".join(e.name for e in ENGINES if e.draw and e.obstacle(system, rows, windows) is None)
        raise InputError(f"the {chosen.name} engine hands out no states: use {able}")
    return job, model, chosen
