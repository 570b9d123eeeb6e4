"""Load that moves to the neighbours of a lost member, and what that does to their lives.

A factor k on a life's stress makes it age T(1) / T(k) times as fast, where T(k) is its age at failure if it
had that stress from new. That is k^m under Paris' law. It fails when it has *aged* by T(1).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.deterioration.changing import has_stress
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.structures import Fleet, Structure
from jaxrel.variables.vector import Values

# The law is asked for T at these factors. Between and beyond them, ln T is linear in ln k.
_FACTORS = np.array([1, 1.5, 2.5])
_LEAST_STRESS = 0.01  # that several reliefs leave
_AGES = 1e-6, 1e12  # years, between which T is kept


class Allowance(NamedTuple):
    """What stands for moving load in a plan: the members that go with each lost one, by some chance."""

    chance: Float[Array, ""]
    follows: Float[Array, "lost members"]  # 1 or 0


def stress_factors(given: Any, structure: Structure, law: Law, members: Sequence[str]) -> Array | None:
    """From the `redistribution` of a system; None if no load moves."""
    stressed = any(map(has_stress, law.laws if isinstance(law, MixedLaws) else [law]))
    if given is False or (given is None and not stressed):
        return None
    if given is None or given is True:
        factors = structure.stress_factors
        require(
            factors is not None or given is None,
            "redistribution: only a frame of tubes gives its own factors",
        )
    else:
        factors = _from_pairs(given, members)
    if factors is None or (factors == 1).all():
        return None
    require(stressed, "redistribution: the deterioration law has no stress that could rise")
    whole = not structure.continuous and not isinstance(structure, Fleet)
    require(whole, "redistribution is for one structure whose members are lost or not: set it to false")
    with jax.ensure_compile_time_eval():
        return jax.device_put(factors.astype(jnp.result_type(float)))


def _from_pairs(given: Any, members: Sequence[str]) -> np.ndarray:
    nested = isinstance(given, Mapping) and all(isinstance(row, Mapping) for row in given.values())
    require(nested, "redistribution must be False, or a dict such as {'a': {'b': 1.6}}")
    place = {name: number for number, name in enumerate(members)}
    factors = np.ones((len(members), len(members)))
    for lost, row in given.items():
        for member, factor in row.items():
            for name in {str(lost), str(member)} - place.keys():
                raise InputError(f"redistribution: {unknown('member', name, place)}")
            require(0 < factor < np.inf, f"redistribution: a factor must be above zero, not {factor}")
            factors[place[str(lost)], place[str(member)]] = factor
    np.fill_diagonal(factors, 1)
    return factors


def ages_at_failure(law: Law, values: Values) -> Float[Array, " 3"]:
    """T of one life, at the factors that `cascade` needs. The first is the age with no load moved."""

    def under(factor: Array) -> Array:
        def age(law: Law, v: Values) -> Array:
            raised = {"stress_factor": v.get("stress_factor", 1) * factor} if has_stress(law) else {}
            return law.failure_age(v | raised)

        return law.by_own_law(age, values) if isinstance(law, MixedLaws) else age(law, values)

    return jax.vmap(under)(jnp.asarray(_FACTORS, float))


class Neighbours(NamedTuple):
    """The lives, and how their stresses are tied. The last member stands for none."""

    rises: Float[np.ndarray, "members+1 lives"]  # of each life's stress while a member is lost; they add up
    member: Int[np.ndarray, " lives"]
    start: Float[np.ndarray, " lives"]
    end: Float[np.ndarray, " lives"]


def cascade(
    neighbours: Neighbours, ages: Float[np.ndarray, "samples lives 3"], stops: Sequence[int]
) -> tuple[Float[np.ndarray, "samples lives"], Float[np.ndarray, "stops samples lives"]]:
    """Each life's true age at failure; and at each of the rising `stops`, the years that it has aged extra.

    The stops are years, and include those of all repairs. The age is infinite if there is no failure by the
    last. The losses of a sample are taken one after another, as each changes the pace of the others.
    """
    rises, member, start, end = neighbours
    count, lives, _ = ages.shape
    failure_age = np.full((count, lives), np.inf, ages.dtype)
    extra = np.zeros((len(stops), count, lives), ages.dtype)
    # Nothing moves until a life fails as it would have anyway.
    damaged = np.flatnonzero((start + ages[..., 0] <= np.minimum(end, stops[-1])).any(1))
    ages = ages[damaged].clip(*_AGES)
    knots = np.log(_FACTORS).astype(ages.dtype)
    first, second = (np.log(ages[..., i] / ages[..., i + 1]) / (knots[i + 1] - knots[i]) for i in (0, 1))
    bearable = ages[..., 0].copy()
    aged = np.zeros_like(bearable)
    failed_at = np.full(aged.shape, np.inf, ages.dtype)
    of_members = (member[:, None] == np.arange(len(rises))).astype(ages.dtype)

    for number, (begin, stop) in enumerate(zip([0, *stops], stops, strict=False)):
        in_place = (start <= begin) & (stop <= end)
        lost = (np.isfinite(failed_at) & in_place).astype(ages.dtype) @ of_members > 0
        stress = 1 + lost.astype(ages.dtype) @ rises
        going = np.arange(len(damaged))
        now = np.full(len(damaged), begin, ages.dtype)
        while len(going):
            log_stress = np.log(stress.clip(_LEAST_STRESS))
            log_pace = first[going] * np.minimum(log_stress, knots[1]) + second[going] * (
                log_stress - knots[1]
            ).clip(0)
            pace = np.exp(log_pace.clip(-30, 30))
            waits = np.where(
                in_place & np.isinf(failed_at[going]), (bearable[going] - aged[going]).clip(0) / pace, np.inf
            )
            life = waits.argmin(1)
            wait = waits[np.arange(len(going)), life]
            fails = now + wait <= stop
            aged[going] += pace * in_place * np.where(fails, wait, stop - now)[:, None]
            going, life, now = going[fails], life[fails], (now + wait)[fails]
            failed_at[going, life] = now
            is_new = ~lost[going, member[life]]
            lost[going, member[life]] = True
            stress = stress[fails] + is_new[:, None] * rises[member[life]]
        extra[number, damaged] = aged - (np.minimum(stop, end) - start).clip(0)
    failure_age[damaged] = failed_at - start
    return failure_age, extra
