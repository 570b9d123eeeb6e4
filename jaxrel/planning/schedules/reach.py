"""The years in which no plan can keep the target."""

import itertools

import numpy as np
from jaxtyping import Float

from jaxrel.core.errors import first_few
from jaxrel.lifetime.result import INDEX_NAMES, index_of
from jaxrel.planning.schedules.candidates import Draft, Limits
from jaxrel.planning.schedules.course import LOST
from jaxrel.planning.schedules.objective import Objective

_CLEARLY_WITHIN = 0.5  # a share of the limit, below which the objective can be trusted
_YEARS_AHEAD = 3  # over which a component's urgency is judged


def give_up_what_is_out_of_reach(model: Objective) -> tuple[str | None, list[Draft]]:
    """Frees the limits of the years that cannot be helped, and says which they are.

    If it was a close call, it also gives the plan that does the utmost, for the search to start from.
    """
    limits = model.limits
    if limits.max_probability.max() < (unseen := float(model.costing.futures.unseen)):
        _free(model, np.ones(model.years, bool))
        resolved = f"the futures resolve only {index_of(unseen):.1f}"
        return f"{_no_plan_keeps(limits)} for sure: {resolved}. The plan ignores that target.", []

    least = limits.probability(model.costing.cost(model.empty()))
    is_early = np.arange(model.years) <= model.freedom.open_years.min(initial=model.years)
    starts = []
    if np.any((least > limits.max_probability) & ~is_early):
        utmost = min(
            (_utmost(model, repair) for repair in model.repairs),
            key=lambda one: model.outcome(one).probability.sum(),
        )
        reached = model.outcome(utmost).probability
        if np.any((reached > _CLEARLY_WITHIN * limits.max_probability) & ~is_early):
            reached, starts = limits.probability(model.costing.cost(utmost)), [utmost]
        least = np.where(is_early, least, np.minimum(least, reached))
    # No margin for the estimate's error can be had in a year that no campaign precedes.
    _free(model, (least > limits.max_probability) | is_early)
    return out_of_reach(model, limits, least, is_early), starts


def out_of_reach(
    model: Objective, limits: Limits, least: Float[np.ndarray, "assets years"], is_early: np.ndarray
) -> str | None:
    """Says where the `least` that a plan can reach is past the `limits`."""
    beyond = least > limits.max_probability
    if not beyond.any():
        return None
    years = model.inspector.years
    worst = f"{index_of(least.max()):.2f} in year {years[least.max(0).argmax()]}"
    if beyond[:, ~is_early].any():
        why = f"with the most inspections that are allowed, it is {worst}."
    else:
        why = f"it is {worst}, before any campaign can act. Inspect now."
    where = f"in {_in_words(years[beyond.any(0)])}"
    rest = "The plan is held to it in all other years."
    if model.inspector.is_fleet:
        names = np.array(model.inspector.model.system.member_names)[beyond.any(1)]
        where = f"for {first_few(names.tolist())}, {where}"
        rest = "The plan is held to it for all other assets and years."
    return (
        f"{_no_plan_keeps(limits)} {where}: {why} {'The plan ignores that target.' if beyond.all() else rest}"
    )


def _no_plan_keeps(limits: Limits) -> str:
    return f"No plan keeps the {INDEX_NAMES[limits.target_on]} at {index_of(limits.max_probability.min()):g}"


def _free(model: Objective, years: np.ndarray) -> None:
    model.limits = model.limits._replace(
        max_probability=np.where(years, np.inf, model.limits.max_probability)
    )
    model.calibrate(model.empty())


def _utmost(model: Objective, repair: str | None) -> Draft:
    """A campaign in every open year, on the most urgent components, each by its best method."""
    freedom = model.freedom
    by_method = [model.everything(model.typical_years, method) for method in range(len(model.thresholds))]
    left = [model.course(draft._replace(repair=repair)).look_ahead()[LOST].sum(0) for draft in by_method]
    best = np.where(freedom.reachable, np.transpose(left), np.inf).argmin(1)
    draft = model.empty()._replace(threshold=by_method[0].threshold, repair=repair)
    course = model.course(draft)
    chances = np.zeros((len(freedom.open_years), *freedom.reachable.shape))
    for year, campaign in zip(freedom.open_years, chances, strict=True):
        taken = np.flatnonzero(freedom.reachable.any(1))
        if len(taken) > freedom.most:
            urgency = model.parts(course.look_ahead())[year + 1 : year + 1 + _YEARS_AHEAD].sum(0)
            taken = taken[np.argsort(-urgency[taken])[: freedom.most]]
        campaign[taken, best[taken]] = 1
        course.inspect(year, campaign)
    draft = draft._replace(years=freedom.open_years, chances=chances)
    model.outcome(draft, course)
    return model.completed(draft.without_empty())


def _in_words(years: np.ndarray) -> str:
    """Such as "years 3 to 5, 9"."""
    runs = [
        [year for _, year in run]
        for _, run in itertools.groupby(enumerate(years), lambda pair: pair[1] - pair[0])
    ]
    listed = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"year{'s' * (len(years) > 1)} {listed}"
