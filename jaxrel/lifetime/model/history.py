"""The life of the structure in one sample: its damage, its chance to fail each year, and the likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float, log1mexp
from jaxrel.core.xla import apart
from jaxrel.deterioration.changing import with_start
from jaxrel.lifetime.model.loads import given_observed_load
from jaxrel.lifetime.model.members import any_in_members, continuous_state, member_of
from jaxrel.lifetime.model.record import OF_MEMBERS, Record, Rows
from jaxrel.lifetime.model.system import (
    System,
    condition_of,
    dimension,
    log_chance_to_fail,
    log_exceedance,
    members_are_components,
    time_invariant_count,
    time_invariant_values,
)
from jaxrel.lifetime.model.walls import wall_left_behind
from jaxrel.observations import Condition, Method
from jaxrel.observations.detection import MemberIndicator
from jaxrel.structures.structure import state_index
from jaxrel.variables.vector import Values

# Stands for ln 0, so that tempering can work its way out of a state that breaks several observations.
IMPOSSIBLE = -1e30
_MOST_TABULATED = 16  # members, for a table of the chance to fail in every state: 0.5 MB
# An inspection looks this share of the age later, so that rounding leaves no state that is lost to the
# structure but passes inspection.
_LATER_IN_FLOAT32 = 1e-4
_LATER_IN_FLOAT64 = 1e-6


class Sample(NamedTuple):
    """All that is uncertain about a system, as independent standard normals.

    The annual loads are not drawn.
    """

    common: Float[Array, " common"]  # the factors that components have in common
    residuals: Float[Array, "random lives"]  # what each life's variables have beside the common factors
    time_invariant: Float[Array, " lasting"]  # of the structure, then of the load
    campaigns: dict[str, Float[Array, "campaigns variables"]]


class LifetimeModel(eqx.Module):
    """A system with its record, as functions of one `Sample`."""

    system: System
    record: Record
    # ln of the chance to fail with each set of lost members, where they are few and nothing else matters.
    failure_table: Array | None

    def __init__(self, system: System, record: Record) -> None:
        self.system = system
        self.record = record
        self.failure_table = _failure_table(system)

    def method(self, name: str) -> Method:
        """The inspection method of this name."""
        if name not in self.system.methods:
            indicator: Any = self.system.methods[name.removesuffix(OF_MEMBERS)]
            return MemberIndicator(indicator, tuple(member_of(self.system).tolist()))
        method = self.system.methods[name]
        assert isinstance(method, Method)  # a gauge has no rows
        return method

    @property
    def repaired(self) -> bool:
        """Whether any component has more than one life."""
        return len(self.record.lives.start) > len(self.system.components.names)

    @property
    def local_methods(self) -> list[str]:
        """The methods in the record that look at single components."""
        return [name for name in self.record.rows if not self.method(name).whole_structure]

    @property
    def whole_methods(self) -> list[str]:
        """The methods in the record that look at the whole structure."""
        return [name for name in self.record.rows if self.method(name).whole_structure]

    @property
    def has_global_evidence(self) -> bool:
        """Whether the likelihood needs more than the observed components."""
        by_year = self.record.survived is not None or self.record.observed_load is not None
        return by_year or bool(self.whole_methods)

    @property
    def dimension(self) -> int:
        """The number of standard normals in a sample."""
        return sum(leaf.size for leaf in jax.tree.leaves(self._shapes()))

    def _shapes(self) -> Sample:
        """A sample of empty arrays, for their shapes."""
        system = self.system
        return Sample(
            jnp.empty(system.components.shared_count),
            jnp.empty((len(system.components.random), len(self.record.lives.start))),
            jnp.empty(time_invariant_count(system)),
            {
                m: jnp.empty((n, dimension(self.method(m).campaign_variables)))
                for m, n in self.record.campaigns
            },
        )

    def samples(self, u: Float[Array, "count dimension"]) -> Sample:
        """Rows of standard normals, laid out as samples."""
        leaves, tree = jax.tree.flatten(self._shapes())
        parts = jnp.split(u, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        return jax.tree.unflatten(
            tree, [part.reshape(len(u), *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        )

    @eqx.filter_jit
    def prior(self, key: Array, count: int) -> Sample:
        """Samples that know nothing of the record."""
        return self.samples(standard_normal(key, (count, self.dimension)))

    def residuals_in_use(self, residuals: Float[Array, "random lives"]) -> Float[Array, "random lives"]:
        """A sample's residuals, with each that a repair kept taken from the life that drew it."""
        origin = self.record.origin
        return residuals if origin is None else jnp.take_along_axis(residuals, origin, axis=1)

    def over_chains(self, by_life: Float[Array, "*samples lives"]) -> Float[Array, "*samples lives"]:
        """For each life, the sum over the lives with which it shares variables."""
        first = self.record.first_of_chain
        return by_life if first is None else jnp.zeros_like(by_life).at[..., first].add(by_life)[..., first]

    def observed_lives(self) -> Bool[Array, " lives"]:
        """Marks the lives that were observed, or that share variables with one that was."""
        observed = jnp.zeros(len(self.record.lives.start), bool)
        for rows in (self.record.rows[name] for name in self.local_methods):
            observed = observed.at[rows.life].max(rows.counted)
        return self.over_chains(as_float(observed)) > 0

    def of_lives(self, by_component: Float[Array, "random components"]) -> Float[Array, "random lives"]:
        """Values by component, repeated for each of its lives."""
        return by_component[:, self.record.lives.component] if self.repaired else by_component

    def life_values(self, sample: Sample, lives: Int[Array, " some"] | None = None) -> Values:
        """The variables of some lives; by default of all."""
        components = self.system.components
        owner = self.record.lives.component
        residual_part = self.of_lives(components.own_share) * self.residuals_in_use(sample.residuals)
        normals = self.of_lives(components.common(sample.common)) + residual_part
        start = self.record.lives.start

        def of(some: Any, lost: Array | None) -> Values:
            values = components.values(normals[:, some], owner[some])
            return with_start(components.law, values, start[some], None if lost is None else lost[some])

        lost = jnp.zeros(len(start)) if self.record.walls else None
        for generation in self.record.walls:
            assert lost is not None
            new, old, ground = map(np.array, zip(*generation, strict=True))
            age = as_float(start[new] - start[old])
            lost = lost.at[new].set(
                jax.vmap(partial(wall_left_behind, components.law))(of(old, lost), age, ground)
            )
        return of(slice(None) if lives is None else lives, lost)

    def time_invariant_values(self, sample: Sample) -> tuple[Values, Values]:
        """The variables of the structure, and those of the load."""
        return time_invariant_values(self.system, sample.time_invariant)

    def ages(self, years: Float[Array, " times"]) -> Float[Array, "times #lives"]:
        """Each life's age at these times; -1 outside the life."""
        if not self.repaired:
            return years[:, None]
        lives = self.record.lives
        years = years[:, None]
        return jnp.where((years > lives.start) & (years <= lives.end), years - lives.start, -1)

    def current_lives(self, year: Array | np.ndarray) -> Int[Array, " components"]:
        """The life that each component has in this `year`."""
        lives = self.record.lives
        count = len(self.system.components.names)
        begun = jnp.where(lives.start < year, jnp.arange(len(lives.start)), 0)
        return jax.ops.segment_max(begun, lives.component, count)

    def by_component(self, by_age: Float[Array, "lives years"]) -> Float[Array, "components years"]:
        """Values by each life's age, as values by year for the life that each component then has."""
        if not self.repaired:
            return by_age
        years = jnp.arange(1, self.system.years + 1)
        now = jax.vmap(self.current_lives, out_axes=1)(years)
        return by_age[now, years - self.record.lives.start[now] - 1]

    def _worst(self, by_life: Array) -> Array:
        """The largest in each member, along the last axis."""
        alone = members_are_components(self.system) and not self.repaired
        return by_life if alone else by_life[..., self.record.member_lives].max(-1)

    def lost_members(self, failure_age: Array, ages: Array) -> Bool[Array, "times members"]:
        """At each time, marks the members in which the life in place of any component has failed."""
        if self.repaired:
            return self._worst((failure_age <= ages) & (ages >= 0))
        return apart(lambda: -self._worst(-failure_age)) <= ages

    def member_states(
        self, values: Values, failure_age: Array, ages: Array
    ) -> Shaped[Array, "times members"]:
        """What the structure takes: which members are lost, or their damage."""
        if not self.system.structure.continuous:
            return self.lost_members(failure_age, ages)
        damage = jax.vmap(continuous_state(self.system), (0, 0 if self.repaired else None))
        by_time = jax.vmap(lambda age: damage(values, age.clip(0) if self.repaired else age[0]))(ages)
        return self._worst(jnp.where(ages < 0, -jnp.inf, by_time))

    def load_years(
        self, state: Array, capacity: Float[Array, "*states times"], load: Values, year: Array | None = None
    ) -> tuple[Array, Array]:
        """ln of the chance to fail at each time, and the log-likelihood of what is known of its load.

        The times begin with the years; nothing is known of any that follow. Given a `year`, there is no
        axis of times.
        """
        system = self.system
        record = self.record
        terms = jnp.zeros_like(capacity)

        def padded(by_year: Array, nothing: Array | float) -> Array:
            if year is not None:
                return by_year[year - 1]
            return jnp.pad(by_year, (0, capacity.shape[-1] - system.years), constant_values=nothing)

        factor = None if system.load_factors is None else padded(system.load_factors, system.load_factors[-1])
        if self.failure_table is None:
            log_failure = log_exceedance(system, capacity, load, factor)
        else:
            log_failure = self.failure_table[apart(lambda: state_index(state))]
        if record.observed_load is not None:
            observed = padded(record.observed_load, jnp.nan)
            scale = 1.0 if factor is None else factor
            log_failure, log_density = given_observed_load(
                system.load, load, capacity, log_failure, observed, scale
            )
            terms += log_density
        if record.survived is not None:
            survived = padded(record.survived_years(system.years), False)
            survives = partial(log1mexp, log_failure)
            terms += jax.lax.cond(
                survived.any(),
                lambda: jnp.where(survived, survives(), 0),
                lambda: jnp.zeros_like(log_failure),
            )
            log_failure = jnp.where(survived, -jnp.inf, log_failure)
        if record.proof_load is not None:
            spare = capacity - load.get("permanent", 0)
            terms += jnp.where(padded(record.proof_load, jnp.nan) >= spare, IMPOSSIBLE, 0)
        return log_failure, jnp.maximum(terms, IMPOSSIBLE)

    def row_terms(
        self,
        name: str,
        sample: Sample,
        failure_age: Array | None = None,
        extra: Callable[[Array], Float[Array, " lives"]] | None = None,
    ) -> Float[Array, " rows"]:
        """The log-likelihood of each observation by one method. A whole-structure one needs `failure_age`.

        `extra` gives, for a year, how much moved load has aged each life beyond its years.
        """
        method = self.method(name)
        rows = self.record.rows[name]
        law = self.system.components.law

        def term(condition: Condition, row: Rows) -> Array:
            if method.campaign_variables is not None:
                of_campaign = method.campaign_variables.from_normal(sample.campaigns[name][row.campaign])
                condition = condition._replace(variables=condition.variables | of_campaign)
            return method.log_likelihood(condition, row.outcome)

        def of_all(year: Array) -> Condition:
            assert failure_age is not None
            now = self.current_lives(year) if self.repaired else slice(None)
            values, age = jax.tree.map(
                lambda a: a[now], (self.life_values(sample), year - self.record.lives.start)
            )
            aged = age if extra is None else age + extra(year)[now]
            seen = jax.vmap(partial(condition_of, law))(values, aged, failure_age[now] <= age)
            if method.counts_members:
                seen = seen._replace(failed=any_in_members(self.system, seen.failed))
            structure, load = self.time_invariant_values(sample)
            return seen._replace(variables=seen.variables | structure | load)

        def of_one(values: Values, age: Array) -> Condition:
            later = age * (1 + (_LATER_IN_FLOAT32 if age.dtype == jnp.float32 else _LATER_IN_FLOAT64))
            return condition_of(law, values, age, law.failed(values, later))

        if method.whole_structure:
            conditions = jax.vmap(of_all)(as_float(jnp.minimum(rows.year, self.system.years)))
        else:
            conditions = jax.vmap(of_one)(self.life_values(sample, rows.life), as_float(rows.age))
        return jnp.where(rows.counted, jnp.maximum(jax.vmap(term)(conditions, rows), IMPOSSIBLE), 0)

    def local_log_likelihood(self, sample: Sample) -> Float[Array, " lives"]:
        """The log-likelihood of the observations of single components, by life."""
        total = jnp.zeros(len(self.record.lives.start))
        for name in self.local_methods:
            total = total.at[self.record.rows[name].life].add(self.row_terms(name, sample))
        return total

    def follow(self, sample: Sample, extra_ages: Float[Array, "extra #lives"] | None = None) -> "History":
        """The sample's history. `extra_ages` add times after the years, with a rough `log_failure`."""
        system = self.system
        years = self.system.years
        values = self.life_values(sample)
        (time_invariant, load) = self.time_invariant_values(sample)
        failure_age = jax.vmap(system.components.law.failure_age)(values)
        ages = self.ages(as_float(jnp.arange(1, years + 1)))
        ages = ages if extra_ages is None else jnp.concatenate([ages, extra_ages])
        state = self.member_states(values, failure_age, ages)
        is_year = jnp.arange(len(ages)) < years
        capacity = jax.vmap(system.structure.capacity_or_estimate, (0, None, 0))(
            state, time_invariant, is_year
        )
        log_failure, year_terms = self.load_years(state, capacity, load)
        return History(
            failure_age,
            log_failure,
            year_terms,
            {m: self.row_terms(m, sample, failure_age) for m in self.whole_methods},
        )


class History(NamedTuple):
    """What the structure does in one sample."""

    failure_age: Float[Array, " lives"]
    log_failure: Float[Array, " times"]
    year_terms: Float[Array, " times"]  # log-likelihood of survival, proof loads and observed loads
    row_terms: dict[str, Float[Array, " rows"]]  # of the whole-structure methods

    @property
    def log_likelihood(self) -> Array:
        """Of all the evidence about the whole structure."""
        return self.year_terms.sum() + sum(terms.sum() for terms in self.row_terms.values())


@Kernel
def _failure_table(system: System) -> Array | None:
    """ln of the annual chance to fail in each state; None if they are too many, or if more counts."""
    members = len(system.member_components)
    more_counts = (
        system.structure.continuous or system.load_factors is not None or time_invariant_count(system)
    )
    if more_counts or members > _MOST_TABULATED:
        return None
    states = (jnp.arange(2**members)[:, None] >> jnp.arange(members)) & 1 == 1
    return jax.vmap(lambda state: log_chance_to_fail(system, state, jnp.zeros(0)))(states)
