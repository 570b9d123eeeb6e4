"""Checked observations, laid out as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.errors import require
from jaxrel.core.special import as_float
from jaxrel.lifetime.model.checks import stages
from jaxrel.lifetime.model.components import declared, law_of
from jaxrel.lifetime.model.repair import ALL
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.model.unrolled import Unrolled
from jaxrel.observations import LoadGauge, Observation, Outcome
from jaxrel.observations.observation import FINDINGS, NOT_FOUND

NEVER = 2**30  # a year after every life, which marks padding


class Rows(NamedTuple):
    """The observations by one method, padded to a few sizes so that one more rarely compiles anew."""

    year: Int[Array, " rows"]
    life: Int[Array, " rows"]
    campaign: Int[Array, " rows"]  # counts the years in which the method was used
    outcome: Outcome
    number: Int[Array, " rows"]  # among all observations; padding points one past the end


class Lives(NamedTuple):
    """A life runs from the end of year `start` through year `end`. Each repair begins another.

    The components' first lives come first, in their order.
    """

    component: Int[Array, " lives"]
    start: Int[Array, " lives"]
    end: Int[Array, " lives"]


class Record(eqx.Module):
    """All that was observed. Arrays over years hold NaN, or false, where nothing was."""

    rows: dict[str, Rows]
    campaigns: tuple[tuple[str, int], ...] = eqx.field(static=True)  # of each method with own variables
    lives: Lives
    # Where repairs keep variables: the life whose residual each life has, and the first of its chain.
    origin: Int[Array, "random lives"] | None
    first_of_chain: Int[Array, " lives"] | None
    member_lives: Int[Array, "members widest"]  # short rows repeat their first entry
    survived: Bool[Array, " years"] | None
    proof_load: Float[Array, " years"] | None
    observed_load: Float[Array, " years"] | None

    def known_until(self, year: int | Array) -> "Record":
        """The record without the evidence that came after `year`. Repairs stay."""

        def hide(by_year: Array | None, nothing: Any) -> Array | None:
            return None if by_year is None else jnp.where(jnp.arange(len(by_year)) < year, by_year, nothing)

        return replace(
            self,
            rows={m: r._replace(year=jnp.where(r.year <= year, r.year, NEVER)) for m, r in self.rows.items()},
            survived=hide(self.survived, False),
            proof_load=hide(self.proof_load, jnp.nan),
            observed_load=hide(self.observed_load, jnp.nan),
        )

    def survived_years(self, years: int) -> Bool[Array, " years"]:
        """The years that the structure is known to have survived."""
        if self.survived is None:
            return jnp.zeros(years, bool)
        return jnp.cumsum(self.survived[::-1])[::-1] > 0


class Life(NamedTuple):
    """One component from the end of year `start` through year `end`, when it is repaired."""

    component: int
    start: int
    end: int
    origin: tuple[int, ...]  # by random variable: the life in which its own part was drawn
    first_of_chain: int  # a chain is a run of lives that pass variables on


def renewed_variables(system: System, repair: str | None, component: int) -> list[bool]:
    """For each random variable, whether a repair of this name draws it afresh.

    Under any other name, or none, a repair renews only the initial defect.
    """
    random = system.components.random
    law = law_of(system.components, component)
    renews = system.repairs[repair].renews if repair in system.repairs else law.initial_defect
    if renews == ALL:
        return [True] * len(random)
    new_years = law.steps if isinstance(law, Unrolled) else ()  # of a random process, whatever else is kept
    follows = declared(system.components, component)
    named = [follows.get(name) for name in (*renews, *new_years)]
    return [name in named or name not in follows.values() for name in random]  # its law may not use them all


def life_table(system: System, observations: Sequence[Observation]) -> tuple[list[Life], list[int]]:
    """The lives, and the life that each of the checked `observations` concerns."""
    random = system.components.random
    current = {name: i for i, name in enumerate(system.components.names)}
    lives = [Life(i, 0, NEVER, (i,) * len(random), i) for i in current.values()]
    life_of = [0] * len(observations)
    stage = stages(observations)
    for number, row in sorted(enumerate(observations), key=lambda n: (n[1].year, stage[n[0]])):
        if row.component is None:
            continue
        life = life_of[number] = current[str(row.component)]
        if row.result != "repaired":
            continue
        before = lives[life]
        if before.start < row.year or life < len(current):
            lives[life] = before._replace(end=row.year)
            life = current[str(row.component)] = len(lives)
            lives.append(before._replace(start=row.year))
        # Two repairs in one year renew what either does.
        renewed = renewed_variables(system, row.method, before.component)
        origin = tuple(life if afresh else old for afresh, old in zip(renewed, before.origin, strict=True))
        keeps = any(source != life for source in origin)
        lives[life] = lives[life]._replace(
            origin=origin, first_of_chain=before.first_of_chain if keeps else life
        )
    return lives, life_of


def lay_out(system: System, observations: Sequence[Observation]) -> Record:
    """The record of checked `observations`."""
    lives, life_of = life_table(system, observations)
    rows = {}
    campaigns = []
    loads = np.full(system.years, np.nan)
    for name, method in system.methods.items():
        findings = [(n, o) for n, o in enumerate(observations) if o.method == name and o.result in FINDINGS]
        if isinstance(method, LoadGauge):
            for _, row in findings:
                require(
                    np.isnan(loads[row.year - 1]), f"{row.source}: year {row.year} has a largest load already"
                )
                loads[row.year - 1] = np.asarray(row.value).item()
        elif findings:
            rows[name] = _rows(
                findings, [life_of[n] for n, _ in findings], method.value_shape, len(observations)
            )
            if method.campaign_variables is not None:
                campaigns.append((name, len({row.year for _, row in findings})))
    survived = np.zeros(system.years, bool)
    proof = np.full(system.years, np.nan)
    for row in observations:
        if row.result == "survived":
            survived[row.year - 1] = True
            proof[row.year - 1] = np.fmax(proof[row.year - 1], np.asarray(row.value, float).item())
    history: list[list[int]] = [[] for _ in system.components.names]
    for number, life in enumerate(lives):
        history[life.component].append(number)
    members = [[life for i in parts for life in history[i]] for parts in system.member_components]
    widest = max(map(len, members))
    chained = any(life.first_of_chain != number for number, life in enumerate(lives))
    return Record(
        rows=rows,
        campaigns=tuple(campaigns),
        lives=Lives(*map(indices, np.transpose([life[:3] for life in lives]))),
        origin=indices(np.transpose([life.origin for life in lives])) if chained else None,
        first_of_chain=indices([life.first_of_chain for life in lives]) if chained else None,
        member_lives=indices([row + row[:1] * (widest - len(row)) for row in members]),
        survived=jnp.asarray(survived) if survived.any() else None,
        proof_load=None if np.isnan(proof).all() else as_float(proof),
        observed_load=None if np.isnan(loads).all() else as_float(loads),
    )


def indices(values: Any) -> Array:
    """Whole numbers on the device. NumPy converts them, which saves a compilation for each shape."""
    return jax.device_put(np.asarray(values, "int32"))


def padded_size(count: int, least: int = 8) -> int:
    """The next of 1, 2, 4, 8, 12, 16, 24, 32, 48, ..., from `least` on."""
    power = max(least, 1 << (count - 1).bit_length())
    return power * 3 // 4 if power > 8 and count <= power * 3 // 4 else power


def _rows(
    findings: list[tuple[int, Observation]], lives: list[int], shape: tuple[int, ...], total: int
) -> Rows:
    """One method's numbered `findings` as arrays. `shape` is that of a value, and `total` counts all rows."""
    spare = padded_size(len(findings)) - len(findings)
    numbers, rows = zip(*findings, strict=True)

    def column(values: list[Any], dtype: Any) -> Array:
        # Padding repeats a real outcome, so that it cannot put NaN into a gradient.
        return jnp.asarray(np.array([*values, *values[:1] * spare]), dtype)

    years = [row.year for row in rows]
    values = [np.zeros(shape) if row.value is None else np.reshape(row.value, shape) for row in rows]
    return Rows(
        year=jnp.asarray(years + [NEVER] * spare, "int32"),
        life=column(lives, "int32"),
        campaign=column(list(np.unique(years, return_inverse=True)[1]), "int32"),
        outcome=Outcome(
            column([row.result not in NOT_FOUND for row in rows], bool),
            column([row.result == "measured" for row in rows], bool),
            column(values, float),
        ),
        number=jnp.asarray([*numbers, *[total] * spare], "int32"),
    )


def evidence_years(observations: Sequence[Observation]) -> list[int]:
    """The years with observations. Year 0 has no answer of its own, so it is one campaign with year 1."""
    years = {row.year for row in observations if row.result != "repaired"}
    return sorted(years - {0} if 1 in years else years)


def last_year(observations: Sequence[Observation]) -> int:
    """The year in which the record ends; 0 if it is empty."""
    return max((row.year for row in observations), default=0)


class Window(NamedTuple):
    """The years `first` to `last`, which share one posterior: that given the evidence up to year `until`."""

    first: int
    last: int
    until: int


def windows(
    years: int, observations: Sequence[Observation], smooth: bool, *, at_repairs: bool
) -> list[Window]:
    """The life, cut wherever the posterior changes, and after each repair if `at_repairs`."""
    starts = {1} if smooth else {1, *evidence_years(observations)} - {0}
    # With hindsight, years that were survived have no answer to find, so a repair in them needs no cut.
    survived = max((row.year for row in observations if smooth and row.result == "survived"), default=-1)
    repairs = {row.year for row in observations if at_repairs and row.result == "repaired"}
    starts |= {year + 1 for year in repairs if survived < year < years}
    firsts = sorted(starts)
    ends = [*firsts[1:], years + 1]
    return [Window(a, b - 1, years if smooth else a) for a, b in zip(firsts, ends, strict=True)]
