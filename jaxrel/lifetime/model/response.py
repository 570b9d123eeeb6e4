"""The kernel that holds the structure and the load: from states to chances of failure."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import library, on_host
from jaxrel.core.errors import require
from jaxrel.core.fingerprint import Fingerprint
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.special import as_float, log1mexp
from jaxrel.lifetime.model.system import System, depends_on_count, dimension, time_invariant_count, values_of
from jaxrel.observations import Condition, LoadGauge, Method, Observation, Outcome
from jaxrel.observations.observation import NOT_FOUND
from jaxrel.structures import Load, Structure
from jaxrel.structures.load import log_reached
from jaxrel.structures.mechanisms import Mechanisms
from jaxrel.structures.structure import scattered
from jaxrel.variables import Marginal

LOG_NEVER = -1e4  # stands for ln 0 in one year. Unlike infinity, it can be multiplied by zero
_MOST_STATES = 8192  # in a call
_MOST_ENTRIES = 2**21  # states times members, in a call


class Loads(NamedTuple):
    """What is known of the load of some years. NaN stands for nothing."""

    factor: Float[Any, " years"]
    observed: Float[Any, " years"]
    proof: Float[Any, " years"]


class Response(NamedTuple):
    """What the structure does in one year, for each of some states."""

    capacity: Float[Any, "*states"]
    chance: Float[Any, "*states"]  # to fail
    log_stands: Float[Any, "*states"]  # ln(1 - chance)
    log_likelihood: Float[Any, "*states"]  # of the year's observed load and proof load
    unlisted: Bool[Any, "*states"]


class _KnownCapacity(Structure):
    """Its state is its capacity, but for the scatter."""

    def capacity(self, state: Array, v: Any) -> Array:
        return scattered(state[0], v)


class _ResponseCode(eqx.Module):
    """What the kernel is compiled for."""

    structure: Structure
    load: Load
    fingerprint: Fingerprint | None
    by_count: bool = eqx.field(static=True)
    has_gauge: bool = eqx.field(static=True)


class ResponseKernel(NamedTuple):
    """The structure and the load of a system, with what the record says of each year's load."""

    code: _ResponseCode
    loads: Loads
    dimension: int  # of the time-invariant normals: the structure's, then the load's
    members: int
    loads_were_seen: bool  # whether the record has an observed load or a proof load

    @staticmethod
    def of(system: System, observations: Sequence[Observation], *, by_count: bool = True) -> "ResponseKernel":
        """From checked `observations`. Unless it may go `by_count`, it takes all the structure's normals."""
        gauges = [name for name, method in system.methods.items() if isinstance(method, LoadGauge)]
        observed, proof = np.full((2, system.years), np.nan)
        for row in observations:
            if row.method in gauges and row.result == "measured":
                require(
                    np.isnan(observed[row.year - 1]),
                    f"{row.source}: year {row.year} has a largest load already",
                )
                observed[row.year - 1] = np.asarray(row.value).item()
            elif row.result == "survived":
                proof[row.year - 1] = np.fmax(proof[row.year - 1], np.asarray(row.value, float).item())
        factor = np.ones(system.years) if system.load_factors is None else on_host(system.load_factors)
        fingerprint = system.components.fingerprint
        return ResponseKernel(
            _ResponseCode(
                system.structure,
                system.load,
                fingerprint,
                by_count and depends_on_count(system),
                bool(gauges),
            ),
            Loads(factor, observed, proof),
            time_invariant_dimension(system) if by_count else time_invariant_count(system),
            len(system.member_names),
            not np.isnan([observed, proof]).all(),
        )

    def with_structure(self, structure: Structure) -> "ResponseKernel":
        """With another structure of the same members and variables."""
        return self._replace(code=eqx.tree_at(lambda code: code.structure, self.code, structure))

    @property
    def structure(self) -> Structure:
        return self.code.structure

    @property
    def by_count(self) -> bool:
        """Whether only the number of lost members matters."""
        return self.code.by_count

    def at_capacities(self, capacities: np.ndarray, normals: np.ndarray, year: np.ndarray) -> Response:
        """In states of these capacities, which any scatter multiplies."""
        known = self.with_structure(_KnownCapacity(None, self.structure.variables))._replace(members=1)
        return known(capacities[:, None].astype(jnp.result_type(float)), normals, year)

    def __call__(
        self,
        lost: Bool[Any, "states members"],
        normals: Float[Any, "states dimension"],
        year: Int[Any, " states"],
    ) -> Response:
        """In each state's `year` of the life. Year 0 has the largest factor on the load, and no record."""
        xp = library()
        general = self.loads.factor.max(), np.nan, np.nan
        loads = Loads(
            *(xp.append(first, rest)[year] for first, rest in zip(general, self.loads, strict=True))
        )
        if not is_eager():
            return _respond(self.code, lost, normals, loads)
        real = jnp.result_type(float)
        count = min(_MOST_STATES, _MOST_ENTRIES >> self.members.bit_length())
        if isinstance(self.structure, Mechanisms):  # the host does that once for each distinct state
            return self.at_capacities(self.structure.on_host(np.asarray(lost)), normals, year)
        arguments = lost, normals.astype(real), Loads(*(part.astype(real) for part in loads))

        def chunk(first: int, values: np.ndarray) -> np.ndarray:
            """The last is filled up with its last state."""
            whole = first + count <= len(values)
            return (
                values[first : first + count]
                if whole
                else values.take(first + np.arange(count), 0, mode="clip")
            )

        chunks = [
            on_host(_respond(self.code, *jax.tree.map(partial(chunk, first), arguments)))
            for first in range(0, len(lost), count)
        ]
        return Response(*(np.concatenate(parts)[: len(lost)] for parts in zip(*chunks, strict=True)))


def time_invariant_dimension(system: System) -> int:
    """The normals of the structure and the load. One stands for all of a structure that only counts."""
    of_structure = dimension(system.structure.variables)
    if of_structure and depends_on_count(system):
        of_structure = 1
    return of_structure + dimension(system.load.variables)


def _in_state(code: _ResponseCode, lost: Array, normals: Array, loads: Loads) -> Response:
    """The response in one state."""
    structure = code.structure
    of_structure, of_load = jnp.split(normals, [len(normals) - dimension(code.load.variables)])
    if code.by_count:
        capacity: Any = structure.by_count(as_float(len(lost) - lost.sum(dtype="int32")), of_structure.sum())
    else:
        capacity = structure.capacity(lost, values_of(structure.variables, of_structure))
    capacity = as_float(capacity)
    load = values_of(code.load.variables, of_load)
    permanent = load.get("permanent", 0)
    spare = capacity - permanent
    # Rounding must not move a capacity across a load that equals it.
    unchanged = capacity + spare * (1 / loads.factor - 1)
    log_chance = code.load.log_exceedance(unchanged, load)
    log_likelihood = jnp.where(loads.proof >= spare, LOG_NEVER, 0.0)

    annual = code.load.distribution(load)
    if code.has_gauge and isinstance(annual, Marginal):
        seen = ~jnp.isnan(loads.observed)
        observed = jnp.where(seen, loads.observed, loads.factor * annual.from_normal(0.0))
        log_density = annual.log_pdf(observed / loads.factor) - jnp.log(loads.factor)
        log_likelihood += jnp.where(seen, log_density.clip(LOG_NEVER), 0)
        log_chance = jnp.where(seen, log_reached(observed, spare), log_chance)
    log_stands = log1mexp(log_chance).clip(LOG_NEVER)
    return Response(capacity, jnp.exp(log_chance), log_stands, log_likelihood, structure.is_unlisted(lost))


@Kernel
def _respond(code: _ResponseCode, lost: Array, normals: Array, loads: Loads) -> Response:
    return jax.vmap(partial(_in_state, code))(lost, normals, loads)


def alarm_likelihoods(
    system: System, observations: Sequence[Observation]
) -> Float[Any, "years counts"] | None:
    """The log-likelihood of each year's monitoring, by number of failed components; None without any."""
    xp = library()
    count = len(system.components.names)
    table = None
    for row in observations:
        method = system.methods.get(row.method or "")
        if isinstance(method, Method) and method.whole_structure and row.result != "survived":
            value = (
                np.zeros(method.value_shape)
                if row.value is None
                else np.reshape(row.value, method.value_shape)
            )
            outcome: Any = (
                np.asarray(row.result not in NOT_FOUND),
                np.asarray(row.result == "measured"),
                value * 1.0,
            )
            terms = on_host(_by_count(method, system.components.fingerprint, count, Outcome(*outcome)))
            in_year = np.arange(1, system.years + 1)[:, None] == row.year
            table = xp.where(in_year, terms, 0) + (0 if table is None else table)
    return table


@Kernel
def _by_count(method: Method, fingerprint: Fingerprint | None, components: int, outcome: Outcome) -> Array:
    def given(count: Array) -> Array:
        failed = jnp.arange(components) < count
        return method.log_likelihood(Condition(as_float(failed), failed, {}), outcome).clip(LOG_NEVER)

    return jax.vmap(given)(jnp.arange(components + 1))
