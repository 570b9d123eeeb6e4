"""A guess at the likelihood of what the whole structure showed, as a product over the units.

Survival, loads and alarms tie the units together. A product does not, so the posterior can take it in
exactly, and the histories need only correct what is left. The guess costs no accuracy, only variance:

    ln guess = ln intact + sum over groups of ln A(cell) + sum over units and the years they are lost of ln r

For survival and loads, r is what the member's loss alone does to the year's likelihood. For an alarm, the
number of failed components is taken as a Poisson count in each cell, and r is the factor by which Bayes's
rule changes its mean.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import constant, each, library, normalised, scan
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.engines.stages.units import Calendar
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.model.response import LOG_NEVER, Response, ResponseKernel

_LOG_LEAST_FACTOR = -200.0  # of one year; it is zero in float32
_LOG_MEANS = np.linspace(math.log(1e-12), math.log(128), 192)  # of the count, for which an alarm is tabulated
_COUNTS = np.arange(256)
_LOG_FACTORIAL = np.cumsum(np.log(_COUNTS.clip(1)))


class Guess(NamedTuple):
    """The guess in each window. An *onward* table holds the sum of ln r from each year on, and then 0."""

    log_intact: Float[Any, " windows"]
    onward_of_member: Float[Any, "windows members+1 years+1"]  # the last row is for no member
    onward_in_cell: Float[Any, "windows groups nodes points years+1"] | None = None
    log_cell: Float[Any, "windows groups nodes points"] | None = None


def single_losses(respond: ResponseKernel, years: int) -> Response:
    """By year, the response with each member alone lost, and last with none; at median variables.

    If only the number of losses matters, one member stands for all.
    """
    xp = library()
    members = 1 if respond.by_count else respond.members
    states = np.eye(members + 1, respond.members, dtype=bool) & (np.arange(members + 1) < members)[:, None]
    first_alike = first_of_stretch(respond)
    distinct, which = np.unique(first_alike, return_inverse=True) if is_eager() else (np.arange(years),) * 2
    normals = np.zeros((members + 1, respond.dimension))

    responses = each(lambda year: respond(states, normals, xp.full(members + 1, year + 1)), distinct)
    return Response(*(field[which].T for field in responses))


def first_of_stretch(respond: ResponseKernel) -> Any:
    """For each year, counted from 0: the first of the years in a row whose loads are just like its own."""
    xp = library()
    loads = xp.nan_to_num(xp.stack(respond.loads), nan=-np.inf)
    changes = xp.concatenate([xp.ones(1, bool), (loads[:, 1:] != loads[:, :-1]).any(0)])
    return xp.maximum.accumulate(xp.where(changes, xp.arange(len(changes)), 0))


def year_terms(calendar: Calendar, window: Any, log_stands: Any, log_of_loads: Any) -> Any:
    """The log-likelihood of survival and loads by year (the last axis), as each `window` knows them."""
    year = np.arange(1, log_stands.shape[-1] + 1)
    survived = year <= calendar.survived[window][..., None]
    witnessed = year <= calendar.witnessed[window][..., None]  # a history need not be followed further
    return log_stands * survived + log_of_loads * witnessed


def guess_of_loads(alone: Response, calendar: Calendar, *, uncertain: bool) -> Guess:
    """For survival and loads. If the structure or the load has `uncertain` variables, there is none."""
    xp = library()
    windows = np.arange(len(calendar.until))[:, None]
    terms = year_terms(calendar, windows, alone.log_stands, alone.log_likelihood) * (not uncertain)
    log_intact = xp.where(terms[:, -1].min(-1) <= LOG_NEVER / 2, IMPOSSIBLE, terms[:, -1].sum(-1))
    return Guess(log_intact, _onward(constant(terms - terms[:, -1:]).clip(_LOG_LEAST_FACTOR, 0)))


def with_members(
    guess: Guess, of_members: Float[Any, "2 years members"], share: Any, calendar: Calendar
) -> Guess:
    """The `guess` with the results that name members. Each component gets this `share` of its member's.

    Of a result that speaks against a loss it gets twice that, which is exact if one of two ends is lost.
    """
    xp = library()
    known = np.arange(1, of_members.shape[1] + 1) <= calendar.until[:, None]
    whole, lost = of_members
    share = xp.where(lost > whole, share, xp.minimum(2 * share, 1))
    log_r = xp.pad((lost - whole) * share, ((0, 0), (0, 1))).T.clip(_LOG_LEAST_FACTOR)
    return guess._replace(
        log_intact=guess.log_intact + known @ whole.sum(1),
        onward_of_member=guess.onward_of_member + _onward(log_r * known[:, None]),
    )


def _onward(by_year: Any) -> Any:
    xp = library()
    return xp.concatenate([by_year[..., ::-1].cumsum(-1)[..., ::-1], xp.zeros_like(by_year[..., :1])], -1)


def with_alarms(
    guess: Guess,
    alarms: Float[Any, "years counts"],
    calendar: Calendar,
    expected: Float[Any, "windows groups nodes points years"],
    log_inner: Float[Any, "windows groups nodes points"],
) -> Guess:
    """The `guess` with the `alarms` taken in one after another, from the `expected` counts of each group."""
    xp = library()
    alarms, expected, log_inner = constant((alarms, expected, log_inner))
    groups = expected.shape[1]
    log_joint = alarms[:, None, _COUNTS.clip(max=alarms.shape[1] - 1)] + (
        _COUNTS * _LOG_MEANS[:, None] - np.exp(_LOG_MEANS)[:, None] - _LOG_FACTORIAL
    )
    posterior, log_mean_likelihood = normalised(log_joint)
    log_boost = xp.log((posterior @ _COUNTS).clip(1e-30)) - _LOG_MEANS

    def take_in(state: tuple[Any, ...], of_year: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        mean, before, log_inner, log_cell = state
        year, now, log_mean_likelihood, log_boost = of_year
        # Repairs take away their share of the count, and new losses add to it.
        mean = mean * xp.minimum(now / before, 1) + (now - before).clip(0)
        inner = normalised(log_inner)[0]
        of_group = (inner * mean).sum(-1, keepdims=True)
        total = (mean + of_group.sum(1, keepdims=True) - of_group).clip(*np.exp(_LOG_MEANS[[0, -1]]))
        counts = (year <= calendar.until)[:, None, None, None] & (alarms[year - 1] != 0).any()
        log_likelihood, log_r = (
            counts * xp.interp(xp.log(total), _LOG_MEANS, table) for table in (log_mean_likelihood, log_boost)
        )
        # Each group's likelihood holds the other groups too, and the node should get it only once.
        log_of_node = normalised(log_inner + log_likelihood)[1] - normalised(log_inner)[1]
        log_likelihood = log_likelihood - log_of_node[..., None] * (1 - 1 / groups)
        mean = mean.clip(math.exp(_LOG_MEANS[0]) / groups)
        gain = (xp.exp(log_r) - 1) * xp.minimum(mean, total)
        state = mean * xp.exp(log_r), now, log_inner + log_likelihood, log_cell + log_likelihood - gain
        return state, log_r

    expected = xp.moveaxis(expected, -1, 0).astype(float) + math.exp(_LOG_MEANS[0]) / groups
    years = np.arange(1, len(alarms) + 1)
    first = expected[0], expected[0], log_inner, xp.zeros_like(log_inner)
    (*_, log_cell), log_r = scan(take_in, first, (years, expected, log_mean_likelihood, log_boost))
    return guess._replace(onward_in_cell=_onward(xp.moveaxis(xp.asarray(log_r), 0, -1)), log_cell=log_cell)
