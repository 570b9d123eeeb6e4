"""The dbn engine: the network at one resolution after another, until two agree."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.arrays import constant
from jaxrel.core.errors import is_traced
from jaxrel.core.kernel import Kernel
from jaxrel.core.progress import stretch
from jaxrel.core.special import Z_95
from jaxrel.core.status import Status
from jaxrel.deterioration import Process
from jaxrel.deterioration.changing import follows_calendar
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.engines.dbn.grid import Resolution
from jaxrel.lifetime.engines.dbn.life import LifeClasses
from jaxrel.lifetime.engines.dbn.process import roles
from jaxrel.lifetime.engines.dbn.tables import classes, tabulate
from jaxrel.lifetime.engines.diagnosis import MISFIT, complaint
from jaxrel.lifetime.engines.job import Answer, Job
from jaxrel.lifetime.engines.pool import Bands
from jaxrel.lifetime.engines.stages import solve as stages, source
from jaxrel.lifetime.model.components import rare_chances
from jaxrel.lifetime.model.members import why_coupled
from jaxrel.lifetime.model.record import Window, evidence_years, life_table
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

TARGET_COV = 0.03
MAX_RANDOM = 3  # variables of a component: the grid grows with their power
MAX_ENTRIES = 2e8  # of the tables of all classes at one resolution
_SAFETY = 1.5  # an error of first order equals the change on refining, so the interval needs more than that
_GROWTH = 5  # of the cost, from one level to the next
_FINEST = 4  # the last level, whatever the budget
_PER_MEASUREMENT = 10.0  # how far a sound measurement's density may lie below that of a perfect fit, as ln
_REFINEMENT = 1.5  # of the states of a variable and of the driver, from one level to the next
_REFINEMENT_OF_FACTORS = 1.4
# The states of a common factor at the first levels: with three of them, for a process, and otherwise.
_STATES_OF_THREE_FACTORS = 20
_STATES_IN_A_PROCESS = 32
_STATES_OF_A_FACTOR = 48
# The standard deviations that the states span each way. Level 0 reaches further than the next, so that what
# that cuts off shows in their difference; from there on the reach grows by a step each level.
_REACH = 9.0  # of a variable, at level 3
_REACH_ON_LARGEST_GRID = 8.0
_EXTRA_REACH_AT_FIRST = 0.5
_REACH_STEP = 0.25
_FACTORS_REACH_AT_FIRST = 9.0
_FACTORS_REACH = 6.75  # without the steps
_NOISE_SHARE = 1 / 3  # of the target cov for each level: the noise of two enters their difference
_MOST_LOG_CHANGE = 20  # on refining; a larger one says no more


class _StateCounts(NamedTuple):
    """The numbers of states at level 0, and the last level within a budget of 1."""

    variable: int
    inner: int
    driver: int
    finest: int


# By the number of variables that have an axis of their own.
_FIXED = {1: _StateCounts(0, 1024, 0, 3), 2: _StateCounts(64, 256, 0, 3), 3: _StateCounts(36, 96, 0, 2)}
_PROCESS = {0: _StateCounts(0, 256, 96, 3), 1: _StateCounts(40, 128, 48, 2), 2: _StateCounts(24, 64, 24, 1)}


def _sizes(lives: LifeClasses) -> _StateCounts | None:
    """The numbers of states for this law; None if it has too many variables."""
    if isinstance(lives.components.law, Process):
        return _PROCESS.get(len(roles(lives).time_invariant))
    return _FIXED.get(len(lives.components.random))


def resolution(lives: LifeClasses, level: int) -> Resolution:
    """The numbers of states and their reach at this `level` of refinement."""
    sizes = _sizes(lives)
    assert sizes is not None
    common = _STATES_IN_A_PROCESS if isinstance(lives.components.law, Process) else _STATES_OF_A_FACTOR
    if len(lives.components.random) == MAX_RANDOM:
        common = _STATES_OF_THREE_FACTORS
    reach = _REACH_ON_LARGEST_GRID if sizes is _PROCESS[2] else _REACH
    return Resolution(
        variable=round(sizes.variable * _REFINEMENT**level),
        inner=sizes.inner * 2**level,
        driver=round(sizes.driver * _REFINEMENT**level),
        common=round(common * _REFINEMENT_OF_FACTORS ** max(level - 1, 0)),  # the first two share a kernel
        reach=reach + (_EXTRA_REACH_AT_FIRST if level == 0 else (level - 3) * _REACH_STEP),
        common_reach=_FACTORS_REACH_AT_FIRST if level == 0 else _FACTORS_REACH + level * _REACH_STEP,
    )


def _entries(lives: LifeClasses, level: int) -> int:
    """The size of all classes' tables at this `level`."""
    axes = len(lives.components.random) if lives.common else 0
    return len(lives.component) * resolution(lives, level).common ** axes * lives.years


def obstacle(system: System, observations: Sequence[Observation], windows: Sequence[Window]) -> str | None:
    """Why the engine cannot take this model, if so."""
    random = system.components.random
    if len(random) > MAX_RANDOM:
        return f"a component has {len(random)} random variables, and its grid has room for {MAX_RANDOM}"
    if rare_chances(system.components):
        return "a variable is occasional, and its grid does not resolve that jump"
    if system.components.ties:
        return "two variables of a component are correlated"
    if follows_calendar(system.components.law) and any(row.result == "repaired" for row in observations):
        return "the stress changes, and a repaired component meets that at an age of its own"
    if any(life.wall_from is not None for life in life_table(system, observations)[0]):
        return "a repaired component begins in the wall that its earlier life has left"
    if member := next((row.member for row in observations if row.member is not None), None):
        return f"a result names the member {member!r}, and so ties its components together"
    if reason := source.obstacle(system, observations) or why_coupled(system, observations):
        return reason
    lives = classes(system, observations, system.years)[0]
    if lives.dimension > source.MAX_DIMENSION:
        return f"{lives.dimension} normals are shared or kept, and it takes {source.MAX_DIMENSION}"
    for name, method in lives.methods.items():
        if method.campaign_variables is not None:
            return f"method {name!r} has uncertain variables of its own, which tie the components together"
        law = system.components.law
        inspections = jax.device_get(lives.inspections[name])
        of_driver = isinstance(law, Process) and getattr(method, "variable", None) == law.driver
        if of_driver and np.any(inspections.counted & (inspections.age == 0)):
            return f"method {name!r} measures a year's wear in a component of age 0, which has had none"
    if _sizes(lives) is None:
        return (
            f"a random process may have {max(_PROCESS)} random variables beside an initial damage that no "
            f"method measures as such, and this has {', '.join(random)}"
        )
    if (entries := _entries(lives, 1)) > MAX_ENTRIES:
        count = len(lives.component)
        most = int(count * MAX_ENTRIES / entries)
        return f"{count} components differ in their model or their record, and its tables hold {most}"
    return None


def solve(job: Job) -> Answer:
    """The job's curves at ever finer levels, until the change on refining meets the target."""
    (lives, class_of_life) = classes(job.system, job.observations, job.until)
    sizes = _sizes(lives)
    wanted = job.wanted
    assert sizes is not None
    finest = int(np.clip(sizes.finest + math.floor(math.log(job.budget, _GROWTH) + 1e-9), 1, _FINEST))
    starts = [life.start for life in life_table(job.system, job.observations)[0]]
    (row_class, row_start), row = np.unique([class_of_life, starts], axis=1, return_inverse=True)
    no_chains = np.full((1, len(starts)), source.NO_ROW)
    assignment = source.Assignment(
        row.reshape(1, -1), no_chains, [], np.zeros(len(job.system.components.names), int)
    )

    def at(level: int) -> Answer:
        accuracy = job.accuracy._replace(target_cov=job.accuracy.target_cov * _NOISE_SHARE)
        report = stretch(job.report, 1 - 0.5**level, 1 - 0.5 ** (level + 1))
        part = job._replace(accuracy=accuracy, report=report, explain=partial(_explain, job.explain))
        tables = replace(tabulate(lives, resolution(lives, level)), row_class=row_class, row_start=row_start)
        return stages.solve(part, lambda _: (tables, assignment))

    fine = at(0)
    for level in range(1, finest + 1):
        coarse = fine
        fine = at(level)
        bands = _widened(fine.bands, constant(coarse.bands), wanted)
        code = jnp.maximum(fine.code, coarse.code)
        if (
            is_traced(bands)
            or code != Status.OK
            or bands.worst_cov(wanted, job.accuracy) <= job.accuracy.target_cov
        ):
            break
        if _entries(lives, level + 1) > MAX_ENTRIES or job.stopped():
            break
    return Answer(bands, code)


@Kernel
def _widened(fine: Bands, coarse: Bands, wanted: Array) -> Bands:
    """The fine bands, widened by how far refining moved them."""

    def widen(band: Band, other: Band, most: float) -> Band:
        estimate = jax.lax.stop_gradient(band.log_probability)
        change = jnp.where(
            estimate == -jnp.inf, 0, jnp.abs(estimate - other.log_probability).clip(max=_MOST_LOG_CHANGE)
        )
        change = jnp.where(wanted, change, 0)
        # Two curves that cross agree in that year by accident.
        change = jnp.maximum(change, (jnp.roll(change, 1, -1) + jnp.roll(change, -1, -1)) / 2 * inner)
        upper = jnp.where(estimate == -jnp.inf, jnp.maximum(band.log_upper, other.log_upper), band.log_upper)
        error = _SAFETY * change
        cov = jnp.hypot(band.cov, error / Z_95)
        return Band(band.log_probability, band.log_lower - error, (upper + error).clip(max=most), cov)

    inner = (jnp.arange(len(wanted)) > 0) & (jnp.arange(len(wanted)) < len(wanted) - 1)
    return Bands(*map(widen, fine, coarse, (jnp.inf, *[0] * (len(fine) - 1))))


def _explain(with_a_law: Callable[[Job], str | None], job: Job) -> str | None:
    """What, if anything, makes the job's record impossible."""
    if not isinstance(job.system.components.law, Process):
        return with_a_law(job)

    def worst(until: int) -> tuple[float, np.ndarray]:
        """By how much the worst record up to that year falls short, and the lives that have it."""
        lives, class_of_life = classes(job.system, job.observations, until)
        best = tabulate(lives, resolution(lives, 0)).log_likelihood
        shortfall = -np.asarray(best, float).reshape(len(best), -1).max(1)
        allowed = np.full(len(best), MISFIT + _PER_MEASUREMENT)
        for name, rows in lives.inspections.items():
            measured = np.sum(rows.counted & rows.outcome.measured, 1)
            peak = float(lives.methods[name].log_peak)
            shortfall += measured * (peak if math.isfinite(peak) else 0)
            allowed += _PER_MEASUREMENT * np.sum(rows.counted, 1)
        number = np.argmax(shortfall - allowed)
        return shortfall[number] * (shortfall[number] > allowed[number]), class_of_life == number

    if not worst(job.until)[0]:
        return None
    years = evidence_years(job.known)
    year = years[bisect_left(years, True, key=lambda year: worst(year)[0] > 0)]
    (shortfall, guilty) = worst(year)
    life_of = life_table(job.system, job.observations)[1]
    rows = [
        row
        for row, life in zip(job.observations, life_of, strict=True)
        if guilty[life] and row.component is not None and row.year <= year and row.result != "repaired"
    ]
    return complaint(job.observations, rows[-1], shortfall)
