"""What the structure does along paths: its chance to fail in each year, and what it shows as a whole."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.core.special import as_float
from jaxrel.core.xla import apart
from jaxrel.lifetime.engines.factors.layout import Units
from jaxrel.lifetime.engines.factors.source import structure_dimension, time_invariant_dimension
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel
from jaxrel.lifetime.model.record import NEVER
from jaxrel.lifetime.model.system import System, depends_on_count, values_of
from jaxrel.observations import Condition, Outcome
from jaxrel.variables.vector import Values

# The states with one member lost are evaluated all at once, or with many members so many at a time.
_MANY_MEMBERS = 512
_AT_ONCE = 64


class Response(NamedTuple):
    """What the structure does along a batch of paths."""

    chance: Float[Array, "years paths"]  # to fail in that year, whatever happened before
    unlisted: Bool[Array, "years paths"]
    log_likelihood: Float[Array, " paths"]  # of the evidence of the whole structure


def _time_invariant(system: System, normals: Array) -> tuple[Array | Values, Values]:
    """What the structure needs of one path's normals, and the load's variables."""
    of_structure, load = jnp.split(normals, [structure_dimension(system)])
    strength = (
        of_structure.sum()
        if depends_on_count(system)
        else values_of(system.structure.variables, of_structure)
    )
    return strength, values_of(system.load.variables, load)


def _capacity(system: System, state: Bool[Array, " members"], strength: Array | Values) -> Array:
    """The capacity in one state. `strength` is the structure's variables, or the one normal that stands for
    all.
    """
    if isinstance(strength, dict):
        return system.structure.capacity(state, strength)
    capacity = system.structure.by_count(as_float(len(state) - state.sum(dtype="int32")), strength)
    assert capacity is not None
    return capacity


def lost_members(
    units: Units, year_of_loss: Int[Array, "units paths"], lost_for_good: Array, year: Array
) -> Array:
    """Marks the members that are lost in this `year` of each path: for good, or until a repair."""
    state = lost_for_good <= year
    if len(units.ended) == 0:
        return state
    until_repair = (year_of_loss[units.ended] <= year) & (year <= units.end[units.ended, None])
    return state.at[units.member_of_ended].max(until_repair)


def years_lost_for_good(units: Units, year_of_loss: Int[Array, "units paths"]) -> Int[Array, "members paths"]:
    """The year from which each member is lost with no repair to come."""
    return apart(
        lambda: jnp.pad(year_of_loss, ((0, 1), (0, 0)), constant_values=NEVER)[units.final_units].min(1)
    )


def follow(
    model: LifetimeModel, units: Units, year_of_loss: Array, normals: Array, horizon: Array
) -> Response:
    """The paths' response up to the year `horizon`; after it, nothing."""
    system = model.system
    count = year_of_loss.shape[1]
    strength, load = jax.vmap(lambda of_path: _time_invariant(system, of_path), 1)(normals)
    lost_for_good = years_lost_for_good(units, year_of_loss)
    nothing = jnp.zeros(count), jnp.zeros(count, bool), jnp.zeros(count)

    def respond(year: Array) -> tuple[Array, Array, Array]:
        state = lost_members(units, year_of_loss, lost_for_good, year)

        def of_states() -> tuple[Array, Array]:
            capacity = jax.vmap(partial(_capacity, system), (1, 0))(state, strength)
            incomplete = system.structure.has_unlisted_states
            return capacity, jax.vmap(system.structure.is_unlisted, 1)(state) if incomplete else nothing[1]

        # Where the chances are tabulated, the capacity is mostly not needed, and must not be forced.
        capacity, unlisted = apart(of_states) if model.failure_table is None else of_states()
        under_load = partial(model.load_years, year=year)
        # A branch under `vmap` would copy the states with the paths first.
        log_failure, terms = (jax.vmap(under_load) if load else under_load)(state.T, capacity, load)
        return jnp.exp(log_failure), unlisted, terms

    def in_year(year: Array) -> tuple[Array, Array, Array]:
        return jax.lax.cond(year <= horizon, respond, lambda _: nothing, year)

    chance, unlisted, terms = jax.lax.map(in_year, jnp.arange(1, system.years + 1, dtype="int32"))
    log_likelihood = terms.sum(0) if model.has_global_evidence else jnp.zeros(count)
    if model.whole_methods:
        log_likelihood += jax.vmap(lambda of_path: _monitored(model, of_path), 1)(
            year_of_loss[units.unit_of_life]
        )
    return Response(chance, unlisted, log_likelihood)


def _monitored(model: LifetimeModel, year_of_loss: Int[Array, " lives"]) -> Array:
    """For one path, the log-likelihood of the methods that count failures."""
    total = as_float(0)
    for name in model.whole_methods:

        def term(year: Array, outcome: Outcome, name: str = name) -> Array:
            in_place = model.current_lives(year) if model.repaired else slice(None)
            failed = (year_of_loss <= year)[in_place]
            return model.method(name).log_likelihood(Condition(as_float(failed), failed, {}), outcome)

        rows = model.record.rows[name]
        total += jnp.where(
            rows.year == NEVER, 0, jax.vmap(term)(rows.year, rows.outcome).clip(IMPOSSIBLE)
        ).sum()
    return total


class SingleLosses(NamedTuple):
    """The capacity with each member alone lost, and last with none, at median time-invariant variables."""

    capacity: Float[Array, " members+1"]
    log_failure: Float[Array, " members+1"]


@Kernel
def single_losses(system: System) -> SingleLosses:
    """The structure with each member alone lost, and intact."""
    members = len(system.member_components)
    strength, load = _time_invariant(system, jnp.zeros(time_invariant_dimension(system)))

    def without(member: Array) -> Array:
        return _capacity(system, jnp.arange(members) == member, strength)

    capacity = jax.lax.map(
        without, jnp.arange(members + 1), batch_size=members + 1 if members < _MANY_MEMBERS else _AT_ONCE
    )
    return SingleLosses(capacity, system.load.log_exceedance(capacity, load))


def steady_response(model: LifetimeModel, capacity: Float[Array, " states"]) -> tuple[Array, Array, Array]:
    """For states that last all life: by year the chance to fail and the loads' log-likelihood.

    The third result is the log-likelihood of the monitoring, if nothing is lost.
    """
    system = model.system
    _, load = _time_invariant(system, jnp.zeros(time_invariant_dimension(system)))
    untabulated = eqx.tree_at(lambda m: m.failure_table, model, None, is_leaf=lambda leaf: leaf is None)
    by_year = jnp.broadcast_to(capacity[:, None], (len(capacity), system.years))
    log_failure, terms = untabulated.load_years(by_year, by_year, load)
    return jnp.exp(log_failure), terms, _monitored(model, jnp.full(len(model.record.lives.start), NEVER))
