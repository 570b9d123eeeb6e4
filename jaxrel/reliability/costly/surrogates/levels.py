"""Probes for each value of a categorical variable. One value's runs say nothing sure of another's."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.reliability.costly.surrogates import selection
from jaxrel.reliability.costly.surrogates.population import Sampler, joined
from jaxrel.reliability.costly.surrogates.selection import Normals
from jaxrel.variables.distributions import Poisson
from jaxrel.variables.marginal import is_discrete, parts_of

_MOST_LEVELS = 32  # a variable with more stands for a continuous one
_MOST_PROBES = 64  # along the axes, for all levels together; beyond it each level gets two


class Level(NamedTuple):
    """One `value` of the input in this `column`, with its chance, and normals `u` near zero that give it."""

    column: int
    value: float
    chance: float
    u: np.ndarray


def levels_of(sampler: Sampler) -> list[Level]:
    """Those of all discrete inputs but counts, which have an order, as far as the first samples show them."""
    x = sampler.x
    sample = joined([sampler.typical, sampler.wide])
    order = np.argsort(np.sum(sample.u**2, axis=1))
    weight = np.exp(sample.log_weight) / len(order)
    levels = []
    for name, part in x.layout.items():
        marginal = x.marginals[name]
        if not is_discrete(marginal) or any(isinstance(one, Poisson) for one in parts_of(marginal)):
            continue
        for column in range(part.start, part.stop):
            values, first = np.unique(sample.values[order, column], return_index=True)
            if not 1 < len(values) <= _MOST_LEVELS:
                continue
            nearest = sample.u[order[first]]
            on_axis = nearest * (np.arange(x.dimension) == column)
            # Unless the variable depends on others, its own normal alone gives the value.
            suffices = sampler.values_at(on_axis)[:, column] == values
            for value, u in zip(values, np.where(suffices[:, None], on_axis, nearest), strict=True):
                levels.append(Level(column, value, weight @ (sample.values[:, column] == value), u))
    return levels


def inner_categories(levels: list[Level]) -> np.ndarray:
    """For each level between two others: its column, and the values of the three."""
    rows = [
        (own.column, before.value, own.value, after.value)
        for before, own, after in zip(levels, levels[1:], levels[2:], strict=False)
        if before.column == after.column
    ]
    return np.reshape(rows[:_MOST_LEVELS], (-1, 4))


def probes_within(
    level: Level, levels: list[Level], sampler: Sampler, probability: float, centre: np.ndarray
) -> Normals:
    """Points with this level, so far out in the other variables that failure beyond them is negligible."""
    if level.chance < selection.NEGLIGIBLE * probability:
        return np.zeros((0, len(centre)))
    others = np.setdiff1d(np.arange(len(centre)), [one.column for one in levels])
    if not len(others):
        return level.u[None]
    steps = selection.probes(min(probability / level.chance, 1), centre[others])
    if len(levels) * len(steps) > _MOST_PROBES:
        # Along the failures' direction, and off every axis, so that a variable of this level alone shows.
        towards = np.where(centre[others] < 0, -1, 1) / math.sqrt(len(others))
        steps = np.linalg.norm(steps[0]) * np.array([towards, -towards])
    u = np.tile(level.u, (len(steps), 1))
    u[:, others] += steps
    kept = sampler.values_at(u)[:, level.column] == level.value
    return u[kept] if kept.any() else level.u[None]
