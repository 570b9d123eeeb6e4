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

from jaxrel.core.special import as_float
from jaxrel.deterioration.reserve import RESERVE
from jaxrel.lifetime.model.checks import stages
from jaxrel.lifetime.model.components import declared, law_of
from jaxrel.lifetime.model.loads import known_loads
from jaxrel.lifetime.model.repair import ALL
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.model.unrolled import Unrolled
from jaxrel.lifetime.model.walls import wall_effect
from jaxrel.observations import Method, Observation, Outcome
from jaxrel.observations.observation import FINDINGS, NOT_FOUND

NEVER = 2**30  # a year after every life, which marks padding
OF_MEMBERS = ", on whole members"  # after the name of a method


class Rows(NamedTuple):
    """Findings as arrays. A row whose year is `NEVER` counts for nothing: it is padding, or not known yet."""

    number: Int[Any, "*rows"]  # among all observations; -1 for padding
    year: Int[Any, "*rows"]
    life: Int[Any, "*rows"]
    age: Int[Any, "*rows"]
    campaign: Int[Any, "*rows"]  # counts the years that have any of the rows
    outcome: Any  # an `Outcome`, on the host or on the device

    @property
    def counted(self) -> Bool[Any, "*rows"]:
        return self.year != NEVER

    def known_until(self, year: int | Array) -> "Rows":
        return self._replace(year=jnp.where(self.year <= year, self.year, NEVER))

    def padded(self, places: Int[np.ndarray, " some"], length: int) -> "Rows":
        """The rows at these `places`. Padding repeats a real one, so it cannot put NaN into a gradient."""
        real = np.arange(length) < len(places)
        index = np.pad(places, (0, length - len(places)), constant_values=places[0] if len(places) else 0)
        rows = jax.tree.map(lambda column: column[index], self)
        return rows._replace(number=np.where(real, rows.number, -1), year=np.where(real, rows.year, NEVER))


class Lives(NamedTuple):
    """A life runs from the end of year `start` through year `end`. Each repair begins another.

    The components' first lives come first, in their order.
    """

    component: Int[Array, " lives"]
    start: Int[Array, " lives"]
    end: Int[Array, " lives"]


class Record(eqx.Module):
    """All that was observed. Arrays over years hold NaN, or false, where nothing was."""

    rows: dict[str, Rows]  # by method; padded to a few sizes, so that one more rarely compiles anew
    campaigns: tuple[tuple[str, int], ...] = eqx.field(static=True)  # of each method with own variables
    lives: Lives
    # Where repairs keep variables: the life whose residual each life has, and the first of its chain.
    origin: Int[Array, "random lives"] | None
    first_of_chain: Int[Array, " lives"] | None
    # The lives that begin in an older wall, by generation: each with its `wall_from` and `ground`.
    walls: tuple[tuple[tuple[int, int, bool], ...], ...] = eqx.field(static=True)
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
            rows={method: rows.known_until(year) for method, rows in self.rows.items()},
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
    first_of_chain: int  # a chain is a run of lives that pass variables or their wall on
    wall_from: int | None = None  # the life before it, if that may have left it a thinner wall
    ground: bool = False  # whether that life's crack was ground out of the wall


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
    # Its law may not use them all, and each crack has a reserve of its own.
    return [name in (*named, RESERVE) or name not in follows.values() for name in random]


def life_table(system: System, observations: Sequence[Observation]) -> tuple[list[Life], list[int]]:
    """The lives, and the life that each of the checked `observations` concerns."""
    random = system.components.random
    current = {name: i for i, name in enumerate(system.components.names)}
    lives = [Life(i, 0, NEVER, (i,) * len(random), i) for i in current.values()]
    life_of = [0] * len(observations)
    stage = stages(observations)
    earlier: dict[int, int] = {}  # by life, the one before it
    made: dict[int, list[str | None]] = {}  # and the repairs that began it
    for number, row in sorted(enumerate(observations), key=lambda n: (n[1].year, stage[n[0]])):
        if row.component is None:
            continue
        life = life_of[number] = current[str(row.component)]
        if row.result != "repaired":
            continue
        before = lives[life]
        if before.start < row.year or life < len(current):
            lives[life] = before._replace(end=row.year)
            earlier[len(lives)] = life
            life = current[str(row.component)] = len(lives)
            lives.append(before._replace(start=row.year))
        # Two repairs in one year renew what either does.
        renewed = renewed_variables(system, row.method, before.component)
        origin = tuple(life if afresh else old for afresh, old in zip(renewed, before.origin, strict=True))
        made.setdefault(life, []).append(row.method)
        thinned = lives[earlier[life]].wall_from is not None
        wall = wall_effect(system, made[life], before.component, thinned=thinned)
        wall_from = earlier[life] if wall.kept else None
        keeps = wall_from is not None or any(source != life for source in origin)
        lives[life] = lives[life]._replace(
            origin=origin,
            first_of_chain=before.first_of_chain if keeps else life,
            wall_from=wall_from,
            ground=wall.ground,
        )
    return lives, life_of


def as_rows(
    system: System, observations: Sequence[Observation], numbers: Sequence[int], shape: tuple[int, ...] = ()
) -> Rows:
    """The checked `observations` with these `numbers`, whose values have this `shape`."""
    lives, life_of = life_table(system, observations)
    rows = [observations[number] for number in numbers]
    year = np.array([row.year for row in rows], "int32")
    life = np.array(life_of, "int32")[list(numbers)]
    values = [np.zeros(shape) if row.value is None else np.reshape(row.value, shape) for row in rows]
    outcome: Any = (
        np.array([row.result not in NOT_FOUND for row in rows]),
        np.array([row.result == "measured" for row in rows]),
        np.array(values, float),
    )
    age = year - np.array([one.start for one in lives], "int32")[life]
    campaign = np.unique(year, return_inverse=True)[1].astype("int32")
    return Rows(np.array(numbers, "int32"), year, life, age, campaign, Outcome(*outcome))


def rows_by_method(system: System, observations: Sequence[Observation]) -> dict[str, Rows]:
    """The findings of each inspection method that has any. Those of members have a name of their own."""
    found = {}
    for name, method in system.methods.items():
        own = [n for n, row in enumerate(observations) if row.method == name and row.result in FINDINGS]
        numbers = [n for n in own if observations[n].member is None]
        if numbers and isinstance(method, Method):
            found[name] = as_rows(system, observations, numbers, method.value_shape)
        if numbers := [n for n in own if observations[n].member is not None]:
            rows = as_rows(system, observations, numbers)
            member = np.array([system.member_names.index(observations[n].member) for n in numbers], float)
            found[name + OF_MEMBERS] = rows._replace(outcome=rows.outcome._replace(value=member))
    return found


def lay_out(system: System, observations: Sequence[Observation]) -> Record:
    """The record of checked `observations`."""
    lives = life_table(system, observations)[0]
    rows = {}
    campaigns = []
    for name, own in rows_by_method(system, observations).items():
        rows[name] = jax.device_put(own.padded(np.arange(len(own.year)), padded_size(len(own.year))))
        if getattr(system.methods.get(name), "campaign_variables", None) is not None:
            campaigns.append((name, int(own.campaign.max()) + 1))
    loads, proof = known_loads(system, observations)
    stood = [row.year for row in observations if row.result == "survived"]
    survived = np.isin(np.arange(1, system.years + 1), stood)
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
        walls=_generations(lives),
        member_lives=indices([row + row[:1] * (widest - len(row)) for row in members]),
        survived=jnp.asarray(survived) if survived.any() else None,
        proof_load=None if np.isnan(proof).all() else as_float(proof),
        observed_load=None if np.isnan(loads).all() else as_float(loads),
    )


def _generations(lives: Sequence[Life]) -> tuple[tuple[tuple[int, int, bool], ...], ...]:
    """A `Record`'s walls."""
    depth: dict[int, int] = {}
    generations: dict[int, list[tuple[int, int, bool]]] = {}
    for number, life in enumerate(lives):
        if life.wall_from is not None:
            depth[number] = depth.get(life.wall_from, 0) + 1
            generations.setdefault(depth[number], []).append((number, life.wall_from, life.ground))
    return tuple(map(tuple, generations.values()))


def indices(values: Any) -> Array:
    """Whole numbers on the device. NumPy converts them, which saves a compilation for each shape."""
    return jax.device_put(np.asarray(values, "int32"))


def padded_size(count: int, least: int = 8) -> int:
    """The next of 1, 2, 4, 8, 12, 16, 24, 32, 48, ..., from `least` on."""
    power = max(least, 1 << (count - 1).bit_length())
    return power * 3 // 4 if power > 8 and count <= power * 3 // 4 else power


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
