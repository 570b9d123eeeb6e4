"""The best fixed schedule, and the best of each rule of thumb."""

from collections.abc import Callable

from jaxrel.planning.schedules.baselines import RuleSearch
from jaxrel.planning.schedules.candidates import Draft
from jaxrel.planning.schedules.objective import Objective
from jaxrel.planning.schedules.search import ScheduleSearch

Search = Callable[[list[Draft]], Draft]  # from its results so far, to the next
RULES = "periodic", "threshold", "due"
_CALIBRATIONS = 4  # the most of each search, or twice that while it has found nothing within the limits
_WORTH_A_COSTING = 0.003  # a share of the cost


def best_drafts(
    model: Objective, starts: list[Draft], effort: float, report: Callable[[float], None]
) -> dict[str, Draft]:
    """By name: `none`, the `RULES`, and `fixed`."""
    drafts = {"none": model.empty()}
    for number, rule in enumerate(RULES):
        drafts[rule] = _calibrated(model, RuleSearch(model, rule).after)
        report((number + 1) / (len(RULES) + 2))
    best = min((drafts[rule] for rule in RULES), key=model.true_merit)
    model.calibrate(best)
    starts = [model.completed(draft) for draft in (*drafts.values(), *starts)]
    found = _calibrated(model, ScheduleSearch(model, starts, effort).after)
    return drafts | {"fixed": min([found, best], key=model.true_merit)}


def _calibrated(model: Objective, search: Search) -> Draft:
    """The best of a search's results by their true cost, to which the objective is corrected each time.

    It ends when the objective sees nothing that is worth costing.
    """
    found: list[Draft] = []
    for turn in range(2 * _CALIBRATIONS):
        draft = search(found)
        within = [one for one in found if model.true_excess(one).max() <= 0]
        if any(draft.name == one.name for one in found) or (within and turn >= _CALIBRATIONS):
            break
        least_gain = _WORTH_A_COSTING if model.count > 1 else 0  # one component's tables are all but exact
        if within and model.merit(draft) > min(map(model.merit, within)) - least_gain:
            break
        found.append(draft)
        model.calibrate(draft)
    return min(found, key=model.true_merit)
