"""Observations, checked against a system and put in order."""

import datetime
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, first_few, require, unknown
from jaxrel.core.special import as_float
from jaxrel.deterioration import Process
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.deterioration.stress import has_design
from jaxrel.lifetime.model.components import Components, declared
from jaxrel.lifetime.model.members import member_labels
from jaxrel.lifetime.model.mending import why_not_mended
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.model.walls import why_not_ground
from jaxrel.observations import (
    Detection,
    Indicator,
    LoadGauge,
    Measurement,
    Method,
    Observation,
    StrainGauge,
    ThicknessGauge,
)
from jaxrel.observations.measurement import takes_limits
from jaxrel.observations.observation import CENSORED, RESULTS, WITH_VALUE
from jaxrel.observations.strain import NO_DESIGN, reading_of_all

MAX_OBSERVATIONS = 100_000
_MOST_STRESS = 10  # times the design's; more is a stress or a percentage
BEFORE_REPAIR, REPAIR, BETWEEN_REPAIRS, AFTER_REPAIR = range(4)


def stages(observations: Sequence[Observation]) -> list[int]:
    """Where each row stands to the repairs of its component in its year. Only dates put one after them."""
    repairs: dict[Any, list[datetime.date | None]] = defaultdict(list)
    for row in observations:
        if row.result == "repaired":
            repairs[row.component, row.year].append(row.date)

    def stage(row: Observation) -> int:
        if row.result == "repaired":
            return REPAIR
        dates = repairs.get((row.component, row.year), ())
        earlier = [date is not None and row.date is not None and date < row.date for date in dates]
        return BEFORE_REPAIR if not any(earlier) else AFTER_REPAIR if all(earlier) else BETWEEN_REPAIRS

    return list(map(stage, observations))


def checked_observations(system: System, observations: Iterable[Any]) -> list[Observation]:
    """The rows that the model can hold, each checked and all in order. Their repairs are not checked."""
    return without_rows_between_repairs(_each_checked(system, observations))


def without_rows_between_repairs(rows: Sequence[Observation]) -> list[Observation]:
    """Two repairs of one year count as one, so the model has no life for what was seen between them."""
    return [row for row, stage in zip(rows, stages(rows), strict=True) if stage != BETWEEN_REPAIRS]


def all_checked(system: System, observations: Iterable[Any]) -> list[Observation]:
    """The observations of a record that can be assessed: each is sound, and each repair can be so."""
    rows = _each_checked(system, observations)
    _check_repairs(system, rows)
    return rows


def seen_by_life(rows: Sequence[Observation]) -> dict[tuple[Any, int | None], list[Observation]]:
    """The findings in each life, by the component and the year of the repair that ends it, or None."""
    seen: dict[tuple[Any, int | None], list[Observation]] = defaultdict(list)
    for row, stage in sorted(zip(rows, stages(rows), strict=True), key=lambda pair: (pair[0].year, pair[1])):
        if stage == REPAIR and (row.component, row.year) not in seen:
            seen[row.component, row.year] = seen.pop((row.component, None), [])
        elif stage in (BEFORE_REPAIR, AFTER_REPAIR) and row.component is not None:
            seen[row.component, None].append(row)
    return seen


def _check_repairs(system: System, rows: Sequence[Observation]) -> None:
    """Refuse a repair that cannot mend what was found. Of two in one year, either may have done it."""
    repairs: dict[tuple[Any, int], list[Observation]] = defaultdict(list)
    for row in rows:
        if row.result == "repaired":
            repairs[row.component, row.year].append(row)
    seen = seen_by_life(rows) if repairs else {}
    for end, made in repairs.items():
        for row in made:
            fault = why_not_ground(system, row.method, system.components.names.index(str(row.component)))
            require(fault is None, f"{row.source}: {fault}")
        faults = [why_not_mended(system, row.method, seen[end]) for row in made]
        require(not all(faults), f"{made[0].source}: {faults[0]}")
    for row, stage in zip(rows, stages(rows), strict=True):
        if stage == BETWEEN_REPAIRS and row.date is not None:
            later = [
                one for one in repairs[row.component, row.year] if one.date is None or one.date >= row.date
            ]
            faults = [why_not_mended(system, one.method, [row]) for one in later]
            require(not all(faults), f"{later[0].source}: {faults[0]}")


def beyond_repair(system: System, rows: Sequence[Observation]) -> dict[str, np.ndarray]:
    """For each named repair, marks the components that the checked `rows` leave too damaged for it."""
    seen = seen_by_life(rows)
    return {
        name: np.array(
            [bool(why_not_mended(system, name, seen[one, None])) for one in system.components.names]
        )
        for name in system.repairs
    }


def _each_checked(system: System, observations: Iterable[Any]) -> list[Observation]:
    """The observations with a source each, in one fixed order, so that the order of rows cannot matter."""
    names = set(system.components.names)
    members = member_labels(system)
    blind = {name: why_blind(system, name) for name in system.methods}
    checked = []
    for number, given in enumerate(observations, 1):
        require(number <= MAX_OBSERVATIONS, f"a record may have {MAX_OBSERVATIONS:,} observations")
        listed = isinstance(given, tuple | list) and len(given) in (4, 5)
        require(
            listed or isinstance(given, Observation), f"observation {number} is no Observation: {given!r}"
        )
        row = Observation(*given) if listed else given
        component = None if row.component in (None, "") else str(row.component)
        row = replace(row, component=component, method=row.method or None)
        row = replace(row, source=row.source or f"observation {number}")
        if (name := f"member {row.member}" if row.member else component) in members and name not in names:
            row = _of_member(system, replace(row, member=None), *members[name])
        if fault := _fault(system, row, names, blind):
            raise InputError(f"{row.source}: {fault}")
        checked.append(replace(row, year=int(row.year)))
    order: dict[Any, int] = {name: i for i, name in enumerate(system.components.names)}

    def key(o: Observation) -> tuple[Any, ...]:
        return (o.year, order.get(o.component, -1), o.member or "", o.method or "", o.result, str(o.value))

    return _one_reading_a_year(system, sorted(checked, key=key))


def _of_member(system: System, row: Observation, member: str, parts: Sequence[str]) -> Observation:
    """A row that names a member with these `parts`, as one of the member or of its only component."""
    if row.method in system.methods or row.result == "repaired":
        require(
            len(parts) == 1
            or (isinstance(system.methods.get(row.method or ""), Indicator) and row.result != "repaired"),
            f"{row.source}: {member!r} is a member, and only the result of an indicator can be for a "
            f"whole member. Name one of its components: {first_few(parts)}",
        )
    if len(parts) == 1:
        return replace(row, component=parts[0])
    require(row.year != 0, f"{row.source}: give what a whole member showed at fabrication as year 1")
    return replace(row, component=None, member=member)


def _one_reading_a_year(system: System, rows: Sequence[Observation]) -> list[Observation]:
    """A gauge's error is mostly that of its year, so more readings within one do not make it smaller."""
    readings: dict[Any, list[Observation]] = {}
    for number, (row, stage) in enumerate(zip(rows, stages(rows), strict=True)):
        of_gauge = row.result == "measured" and isinstance(system.methods[str(row.method)], StrainGauge)
        readings.setdefault((row.year, row.component, row.method, stage) if of_gauge else number, []).append(
            row
        )
    return [
        replace(first, value=reading_of_all([np.asarray(row.value).item() for row in (first, *others)]))
        if others
        else first
        for first, *others in readings.values()
    ]


def _fault(system: System, row: Observation, names: set[str], blind: dict[str, str | None]) -> str | None:
    """What is wrong with one row, if anything.

    `names` are those of the components, and `blind` has `why_blind` for each method.
    """
    if not isinstance(row.year, int | float | np.number) or not float(row.year).is_integer():
        return f"the year must be a whole number, not {row.year!r}"
    if not isinstance(row.date, datetime.date | None):
        return f"the date must be a datetime.date, not {row.date!r}"
    if row.year == 0 and row.component is None:
        return "year 0 takes only rows of single components: give what the whole structure showed as year 1"
    if not 0 <= row.year <= system.years:
        return f"year {row.year:g} is outside the life, which runs from year 0 to year {system.years}"
    if row.component is not None and row.component not in names:
        return unknown("component", row.component, [*system.components.names, *system.member_names])
    if row.method in system.repairs and row.result != "repaired":
        return f"{row.method!r} is a repair, so the result must be 'repaired', not {row.result!r}"
    if row.method is not None and row.method not in (*system.methods, *system.repairs):
        return unknown("method", row.method, [*system.methods, *system.repairs])
    if row.result not in RESULTS:
        return unknown("result", row.result, RESULTS)
    if row.value is not None and row.result not in WITH_VALUE:
        return f"the result {row.result!r} takes no value; a size goes with the result 'measured'"
    if row.result in ("repaired", "survived"):
        whole = row.result == "survived" and row.member is None
        shape = ()
        subject = f"the result {row.result!r}"
    elif row.method is None:
        return f"the result {row.result!r} needs a method"
    else:
        method = system.methods[row.method]
        subject = f"method {row.method!r}"
        results = method.results if isinstance(method, Method) else ("measured",)
        if row.result not in results and not (row.result in CENSORED and takes_limits(method)):
            return f"{subject} cannot report {row.result!r}, only {' or '.join(map(repr, results))}"
        whole = isinstance(method, LoadGauge) or method.whole_structure or row.member is not None
        shape = method.value_shape if isinstance(method, Method) else ()  # type: ignore[assignment]
        if row.component is not None and (
            why := blind.get(row.method) or why_unseen(system, row.method, row.component)
        ):
            return f"{subject} {why}"
        if isinstance(method, LoadGauge) and isinstance(system.load.annual, Array):
            return "a load was measured, but the annual load is a fixed number"
    if whole != (row.component is None):
        return f"{subject} " + (
            "concerns the whole structure: leave the component empty" if whole else "needs a component"
        )
    if row.value is None:
        return f"the result {row.result!r} needs a value" if row.result in ("measured", *CENSORED) else None
    value = np.asarray(row.value)
    if value.dtype.kind not in "iuf" or value.size != math.prod(shape) or not np.isfinite(value).all():
        return f"the value must be {math.prod(shape)} finite number(s), not {row.value!r}"
    if row.result == "measured" and isinstance(method, StrainGauge) and not 0 < value.item() <= _MOST_STRESS:
        return (
            f"a gauge's reading is the equivalent stress range over the design's, such as 0.85, and "
            f"cannot be {value.item():g}. `jaxrel rainflow` works it out"
        )
    if row.result in CENSORED and value.item() == 0 and "none" in results:
        return f"a crack that was detected has a size above zero, so {row.result!r} needs another limit"
    return None


def why_blind(system: System, name: str) -> str | None:
    """Why the method of this `name` can inspect no component, and the cure, if it reads what no law has."""
    method = system.methods[name]
    if isinstance(method, StrainGauge):
        return None if has_design(declared(system.components)) else NO_DESIGN
    detection = getattr(method, "detection", method)
    read = [detection.variable] if type(detection) is Detection and detection.variable else []
    read += [method.variable] if type(method) in (Measurement, ThicknessGauge) else []  # type: ignore[union-attr]
    components = system.components
    missing = [variable for variable in read if variable not in declared(components)]
    if not missing:
        return None
    visible = _visible_names(components)
    variable = next((variable for variable in missing if variable not in visible), None)
    if variable is None:
        return None
    if variable == "length":
        return (
            "sees a crack's length, which only the law of a surface crack has. Take that law (from S-N "
            'lives, with growth = "surface-crack"), or give the method a curve of the depth'
        )
    if variable == "stress_factor" and "stress_scale" in visible:
        return (
            "reads 'stress_factor', which is part of 'stress_scale' here: measure that, or use a strain gauge"
        )
    return f"reads an {unknown('variable', variable, visible)}"


def _visible_names(components: Components) -> list[str]:
    law = components.law
    if isinstance(law, MixedLaws):
        return sorted(set().union(*law.visible_names()))
    if isinstance(law, Process):
        return [*declared(components), law.driver]
    normals = np.zeros(len(components.random))
    return list(jax.eval_shape(lambda: law.visible(components.values(jnp.asarray(normals), 0), as_float(1))))


def why_unseen(system: System, name: str, component: Any) -> str | None:
    """Why the method of this `name` cannot inspect a component under its law, if it cannot."""
    method = system.methods[name]
    components = system.components
    law = components.law
    if not isinstance(law, MixedLaws) and not isinstance(method, ThicknessGauge):
        return None
    number = components.names.index(component)
    if isinstance(method, StrainGauge) and not has_design(declared(components, number)):
        return f"reads a stress over the design's, which the law of {component!r} does not have"
    if isinstance(law, MixedLaws):
        by_law = law.visible_names()
        foreign = set().union(*by_law) - by_law[law.of_component[number]]
        for part in method, getattr(method, "detection", None):
            if isinstance(part, Measurement | Detection) and part.variable in foreign:
                return f"measures {part.variable!r}, which the law of {component!r} does not have"
    # A surface crack has a thickness too, and the gauge would size it.
    if isinstance(method, ThicknessGauge) and "initial_depth" in declared(components, number):
        return f"reads what is left of a wall, and {component!r} has a crack: give it a method that sizes"
    return None
