"""The years in which no plan can keep the target."""

import itertools

import numpy as np

from jaxrel.lifetime.result import INDEX_NAMES, index_of
from jaxrel.planning.schedules.candidates import Draft
from jaxrel.planning.schedules.course import LOST
from jaxrel.planning.schedules.objective import Objective

_CLEARLY_WITHIN = 0.5  # a share of the limit, below which the objective can be trusted
_YEARS_AHEAD = 3  # over which a component's urgency is judged


def give_up_what_is_out_of_reach(model: Objective) -> tuple[str | None, list[Draft]]:
    """Frees the limits of the years that cannot be helped, and says which they are.

    If it was a close call, it also gives the plan that does the utmost, for the search to start from.
    """
    limits = model.limits
    futures = model.costing.futures
    target = f"No plan keeps the {INDEX_NAMES[limits.target_on]} at {index_of(limits.max_probability[0]):g}"
    if limits.max_probability[0] < (unseen := float(futures.unseen)):
        _free(model, np.ones(model.years, bool))
        resolved = f"the futures resolve only {index_of(unseen):.1f}"
        return f"{target} for sure: {resolved}. The plan ignores that target.", []

    def true_probability(draft: Draft) -> np.ndarray:
        return np.exp(getattr(model.costing.cost(draft), limits.target_on).log_probability)

    least = true_probability(model.empty())
    is_early = np.arange(model.years) <= model.freedom.open_years.min(initial=model.years)
    starts = []
    if np.any((least > limits.max_probability) & ~is_early):
        utmost = min(
            (_utmost(model, repair) for repair in model.repairs),
            key=lambda one: model.outcome(one).probability.sum(),
        )
        reached = model.outcome(utmost).probability
        if np.any((reached > _CLEARLY_WITHIN * limits.max_probability) & ~is_early):
            reached, starts = true_probability(utmost), [utmost]
        least = np.where(is_early, least, np.minimum(least, reached))
    beyond = least > limits.max_probability
    # No margin for the estimate's error can be had in a year that no campaign precedes.
    _free(model, beyond | is_early)
    if not beyond.any():
        return None, starts
    years = futures.now + 1 + np.arange(model.years)
    worst = f"{index_of(least.max()):.2f} in year {years[least.argmax()]}"
    if beyond[~is_early].any():
        why = f"with the most inspections that are allowed, it is {worst}."
    else:
        why = f"it is {worst}, before any campaign can act. Inspect now."
    rest = "The plan ignores that target." if beyond.all() else "The plan is held to it in all other years."
    return f"{target} in {_in_words(years[beyond])}: {why} {rest}", starts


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
    return draft.without_empty()


def _in_words(years: np.ndarray) -> str:
    """Such as "years 3 to 5, 9"."""
    runs = [
        [year for _, year in run]
        for _, run in itertools.groupby(enumerate(years), lambda pair: pair[1] - pair[0])
    ]
    listed = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"year{'s' * (len(years) > 1)} {listed}"
