"""Sorts lives into classes with one model and one record, and classes into tasks that share their points."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import as_float
from jaxrel.lifetime.record import life_table, padded_size
from jaxrel.lifetime.system import System
from jaxrel.observations import Method, Observation, Outcome

BLOCK = 4  # terms that are evaluated together


class Term(NamedTuple):
    """An observation, apart from whose it is."""

    method: str
    year: int
    age: int
    result: str
    value: float


class Terms(NamedTuple):
    """The distinct observations by one method, and how often each class has each."""

    age: Float[Array, "*tasks terms"]
    campaign: Int[Array, "*tasks terms"]
    outcome: Outcome
    times: Float[Array, "*tasks classes terms"]


class Tasks(NamedTuple):
    component: Int[Array, "*tasks"]  # one with the model of the task's classes
    size: Float[Array, "*tasks classes"]  # lives in each class
    terms: dict[str, Terms]


class Plan(NamedTuple):
    """Classes are numbered through the `smooth` tasks, then the `sharp` ones: one for each measured life."""

    smooth: Tasks | None
    sharp: Tasks | None
    class_of_life: Int[Array, " lives"]


_Task = tuple[int, dict[tuple[Term, ...], list[int]]]  # a component, and the lives with each record


def sort_lives(system: System, observations: Sequence[Observation]) -> tuple[list[_Task], list[_Task]]:
    """The smooth tasks and the sharp ones."""
    lives, life_of = life_table(system, observations)
    records: list[list[Term]] = [[] for _ in lives]
    for row, life in zip(observations, life_of, strict=True):
        if row.component is not None and row.result != "repaired":
            value = 0.0 if row.value is None else np.asarray(row.value, float).item()
            records[life].append(
                Term(str(row.method), row.year, row.year - lives[life][1], row.result, value)
            )
    kinds, smooth, sharp = system.components.kinds(), dict[Any, _Task](), []
    for life, (record, (component, _, _)) in enumerate(zip(records, lives, strict=True)):
        if any(term.result == "measured" for term in record):
            sharp.append((component, {tuple(record): [life]}))
        else:
            smooth.setdefault(kinds[component], (component, defaultdict(list)))[1][tuple(record)].append(life)
    return list(smooth.values()), sharp


def plan(system: System, observations: Sequence[Observation], until: int) -> Plan:
    """Observations after the year `until` count zero times, so that every job has the same shapes."""
    groups, number, class_of_life = sort_lives(system, observations), 0, dict[int, int]()
    laid_out: list[Tasks | None] = []
    for tasks, roomy in zip(groups, (True, False), strict=True):
        width = max((len(classes) for _, classes in tasks), default=1)
        # Only a single kind of component has time to spare for empty classes.
        width = padded_size(width, 8 if len(tasks) == 1 and observations else 2) if roomy else width
        for _, classes in tasks:
            class_of_life |= {life: number + i for i, lives in enumerate(classes.values()) for life in lives}
            number += width
        laid_out.append(
            _lay_out(system, observations, tasks, width, until, 16 if roomy else 1) if tasks else None
        )
    return Plan(*laid_out, jnp.asarray([class_of_life[life] for life in sorted(class_of_life)], "int32"))  # type: ignore[call-arg,arg-type]


def _lay_out(
    system: System,
    observations: Sequence[Observation],
    tasks: list[_Task],
    width: int,
    until: int,
    least: int,
) -> Tasks:
    terms = {}
    for name in (name for name, method in system.methods.items() if isinstance(method, Method)):
        distinct = [
            sorted({t for record in classes for t in record if t.method == name}) for _, classes in tasks
        ]
        if any(distinct):
            years = sorted(
                {
                    row.year
                    for row in observations
                    if row.method == name and row.result not in ("repaired", "survived")
                }
            )
            # Padding repeats a real term, so that it cannot put NaN into a gradient.
            length, spare = padded_size(max(map(len, distinct)), least), next(filter(None, distinct))[0]
            times = np.zeros((len(tasks), width, length))
            for task, ((_, classes), own) in enumerate(zip(tasks, distinct, strict=True)):
                for i, counted in enumerate(map(Counter, classes)):
                    times[task, i, : len(own)] = [counted[term] * (term.year <= until) for term in own]
            _, year, age, result, value = np.array(
                [own + [spare] * (length - len(own)) for own in distinct], object
            ).transpose(2, 0, 1)
            outcome = Outcome(result != "none", result == "measured", value.astype(float))
            campaign = np.searchsorted(years, year.astype(int)).astype("int32")
            terms[name] = jax.tree.map(jnp.asarray, Terms(age.astype(float), campaign, outcome, times))  # type: ignore[arg-type]
    sizes = [[*map(len, classes.values()), *[0] * (width - len(classes))] for _, classes in tasks]
    return Tasks(
        jnp.asarray([component for component, _ in tasks], "int32"), as_float(np.array(sizes)), terms
    )
