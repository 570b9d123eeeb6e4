"""What an assessment comes to, in the words and rows that the terminal, the report and the app share."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.core.errors import AccuracyWarning, AssumptionWarning
from jaxrel.files import Case
from jaxrel.files.case.reader import reading_doubts, readings
from jaxrel.lifetime import Assessment, Band, CrackCalibration, assess
from jaxrel.lifetime.importance import chances_with_one_lost, of_components
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.result import index_of, probability_of
from jaxrel.planning import Plan
from jaxrel.variables import Marginal

Rows = tuple[tuple[str, ...], Sequence[tuple[str, ...]]]  # the header, and the rows


_INDEX = {
    "annual": "annual reliability index",
    "hazard": "reliability index of the hazard",
    "cumulative": "cumulative reliability index",
}
_YEARS_SHOWN = 10


class Verdict(NamedTuple):
    text: str
    first_year: int | None  # below the target, after the record
    kept: bool | None  # None with no target, or where the interval leaves it open


def _when(case: Case, year: int) -> str:
    return f"year {year}" + ("" if case.commissioned is None else f" ({case.commissioned.year + year})")


def verdict(case: Case, result: Assessment) -> Verdict:
    """It looks forward from the end of the record."""
    now = last_year(case.observations)
    index = _INDEX[case.target_on]
    target = case.target_beta
    chances = {
        name: np.array(values[now:]) for name, values in getattr(result, case.target_on).to_dict().items()
    }
    if now == case.system.years:
        return Verdict(
            f"The record runs to the end of the life, {_when(case, now)}: no year is left to judge.",
            None,
            None,
        )
    ahead = f"After the record, which ends in {_when(case, now)}, the" if now else "The"
    advice = _accumulation(case, result)
    if target is None:
        worst = int(chances["probability"].argmax())
        least = (
            f"is least in {_when(case, now + worst + 1)}, at {index_of(chances['probability'][worst]):.2f}"
        )
        return Verdict(f"{ahead} {index} {least}. The case sets no target.", None, None)

    def first_miss(name: str) -> int | None:
        missed = chances[name] > probability_of(target)
        return now + int(missed.argmax()) + 1 if missed.any() else None

    first, earliest, latest = map(first_miss, ("probability", "upper", "lower"))
    if first is None:
        doubt = (
            "" if earliest is None else f", though its interval reaches below it in {_when(case, earliest)}"
        )
        return Verdict(
            f"{ahead} {index} stays at or above the target of {target:g}{doubt}.",
            None,
            None if doubt else True,
        )
    doubt = (
        "" if earliest == latest else f"; by its interval, between year {earliest} and {latest or 'never'}"
    )
    due = "now" if first - 1 == now else f"by the end of {_when(case, first - 1)}"
    text = f"{ahead} {index} first falls below the target of {target:g} in {_when(case, first)}{doubt}."
    return Verdict(f"{text} The structure is due for inspection {due}.{advice}", first, False)


def _accumulation(case: Case, result: Assessment) -> str:
    """Without a random load, a structure that has failed stays so, and `annual` is not a yearly figure."""
    annual, cumulative = (
        float(np.asarray(band.log_probability)[-1]) for band in (result.annual, result.cumulative)
    )
    if case.target_on != "annual" or isinstance(case.system.load.annual, Marginal) or annual < cumulative - 1:
        return ""
    return (
        " With no random load, the annual probability is that of having failed by then; a code's yearly"
        ' target is on the hazard: set target_on = "hazard".'
    )


def assumptions(case: Case, result: Assessment) -> list[str]:
    """Every doubt, as a sentence."""
    return [f"Warning: {doubt}." for doubt in (*reading_doubts(case), *result.warnings)]


def tables_read(case: Case) -> str:
    """What the case's tables gave, and what was left out of them."""
    return f"Read {'; '.join(reading.in_a_line() for reading in readings(case))}." if readings(case) else ""


def calibration_columns(calibration: CrackCalibration) -> dict[str, Any]:
    """What was derived for each hotspot, and both models' indices at the end of the life."""
    return {
        "hotspot": calibration.components.names,
        "stress_scale": calibration.stress_scale,
        "stress_correction": calibration.stress_correction,
        "log_c_std": calibration.log_c_std,
        "sn_beta": calibration.sn_beta[:, -1],
        "beta": calibration.beta[:, -1],
        "misfit": calibration.misfit,
    }


def method(case: Case, result: Assessment) -> str:
    conditioning = "smoothed" if result.smoothed else "filtered"
    return f"{len(case.observations)} observations, {conditioning}. Engine {result.engine}: {result.reason}."


def accuracy(result: Assessment) -> str:
    worst = float(result.worst_cov)
    target = float(result.target_cov)
    met = "met" if worst <= target else "NOT MET"
    least = 0 if result.log_negligible is None else math.exp(result.log_negligible)
    where = f", among probabilities from {least:.0e} up" if least else ""
    return f"Largest coefficient of variation{where}: {worst:.2%} (target {target:.2%}, {met})."


def _density(log: float) -> str:
    return f"exp({log:.1f})" if abs(log) > 700 else f"{math.exp(log):.3g}"


def evidence(result: Assessment) -> str:
    log = float(result.evidence.log_probability)
    return f"Evidence: {_density(log)}" if abs(log) > 700 else f"Evidence: {result.evidence}"


def campaign_evidence(case: Case, result: Assessment) -> str:
    """Of each year's observations, given the earlier ones. With a measurement it is a density."""
    campaigns = result.campaign_evidence
    if len(campaigns) < 2:
        return ""
    listed = [
        f"{_when(case, year)} {_density(float(band.log_probability))}" for year, band in campaigns.items()
    ]
    earlier = (
        f"{len(listed) - _YEARS_SHOWN} earlier ones are in the JSON; " if len(listed) > _YEARS_SHOWN else ""
    )
    return f"Evidence of each campaign, given those before: {earlier}{', '.join(listed[-_YEARS_SHOWN:])}."


def discounted_risk(case: Case, result: Assessment) -> dict[str, float] | None:
    """The expected cost of failure after the record, at the value of its last year, with a 95 % interval.

    It is equation 4.10 of Schneider (2019), summed by year, for a structure that stands when the record ends.
    """
    now = last_year(case.observations)
    if case.costs is None or now == case.system.years:
        return None
    discount = (1 + float(case.costs.discount_rate)) ** -np.arange(1.0, case.system.years - now + 1)
    risk = {}
    for name, hazard in result.hazard.to_dict().items():
        if name != "cov":
            failed = -np.expm1(np.cumsum(np.log1p(-np.clip(hazard[now:], 0, 1 - 1e-16))))
            risk[name.replace("probability", "mean")] = float(case.costs.failure) * float(
                np.diff(failed, prepend=0) @ discount
            )
    return risk | {"at_year": now}


def risk(case: Case, result: Assessment) -> str:
    found = discounted_risk(case, result)
    if found is None:
        return ""
    span = f"years {found['at_year'] + 1} to {case.system.years}"
    amount = "{mean:.3g} (95 %: {lower:.3g} to {upper:.3g})".format(**found)
    return f"Discounted risk of {span}, with no further inspection: {amount}."


def by_year(case: Case, result: Assessment) -> Rows:
    """About ten years, and the first below the target. Those that the structure has survived are left out.

    `beta` is that of the measure which the target is on.
    """
    years = case.system.years
    annual = result.annual.to_dict()
    cumulative, hazard = (band.to_dict()["probability"] for band in (result.cumulative, result.hazard))
    stood = max((row.year for row in case.observations if row.result == "survived"), default=0)
    step = max(1, round((years - stood) / _YEARS_SHOWN))
    shown = {stood + 1, years, *range(0, years, step), verdict(case, result).first_year or years}
    judged = getattr(result, case.target_on).to_dict()["probability"]
    return ("year", "annual", "95 % interval", "cumulative", "hazard", "beta"), [
        (
            _when(case, i + 1).removeprefix("year "),
            f"{annual['probability'][i]:.2e}",
            f"{annual['lower'][i]:.2e} to {annual['upper'][i]:.2e}",
            f"{cumulative[i]:.2e}",
            f"{hazard[i]:.2e}",
            f"{index_of(judged[i]):.2f}",
        )
        for i in (year - 1 for year in sorted(shown) if year > stood)
    ]


def survived(case: Case) -> str:
    stood = max((row.year for row in case.observations if row.result == "survived"), default=0)
    return f"The structure is known to have survived to the end of {_when(case, stood)}." if stood else ""


def _due_cell(case: Case, year: int | None) -> str:
    if year is None:
        return "-"
    return (
        "now"
        if year == last_year(case.observations)
        else str(year if case.commissioned is None else case.commissioned.year + year)
    )


def _pressing(
    case: Case,
    kind: str,
    band: Band,
    names: Sequence[str],
    due: dict[str, int | None],
    alone: np.ndarray,
    count: int,
) -> Rows:
    """The parts that are due first; among equals, those that add most to the last year's probability."""
    failed = np.exp(np.asarray(band.log_probability))[:, -1]
    years = [due[name] for name in names]
    intact = float(np.asarray(chances_with_one_lost(case.system))[0])
    rank = np.lexsort(
        (-failed, -failed * (alone - intact), [math.inf if year is None else year for year in years])
    )
    with_due = case.target_beta is not None
    header = (
        kind,
        *["due"] * with_due,
        f"has failed by year {case.system.years}",
        "annual, if it alone is lost",
    )
    return header, [
        (names[i], *[_due_cell(case, years[i])] * with_due, f"{failed[i]:.2e}", f"{alone[i]:.2e}")
        for i in rank[:count]
    ]


def critical(case: Case, result: Assessment, count: int) -> Rows:
    alone = of_components(case.system, np.asarray(chances_with_one_lost(case.system)))
    return _pressing(
        case, "component", result.all_components, result.names, result.due["components"], alone, count
    )


def critical_members(case: Case, result: Assessment, count: int) -> Rows | None:
    """None where each member is one component."""
    if result.all_members is None or all(len(parts) == 1 for parts in case.system.member_components):
        return None
    alone = np.asarray(chances_with_one_lost(case.system))[1:]
    return _pressing(
        case, "member", result.all_members, result.member_names, result.due["members"], alone, count
    )


def campaigns(plan: Plan) -> Rows:
    grouped: dict[tuple[int, str], list[str]] = {}
    for year, component, name in plan.inspections:
        grouped.setdefault((year, name), []).append(component)

    def rule(name: str) -> str:
        return f"from {plan.thresholds[name]:.3g}" if name in plan.thresholds else "if found"

    rows = [(str(year), name, rule(name), ", ".join(parts)) for (year, name), parts in grouped.items()]
    return ("year", "method", "repair", "components"), rows


def costs(plan: Plan) -> Rows:
    parts = "campaigns", "inspections", "repairs", "risk"
    return ("", "cost", "95 % interval", *parts), [
        (
            name,
            f"{cost.mean:.4g}",
            f"{cost.lower:.4g} to {cost.upper:.4g}",
            *(f"{getattr(cost, p):.3g}" for p in parts),
        )
        for name, cost in ({"plan": plan.cost} | plan.baselines).items()
    ]


def saving(plan: Plan) -> str:
    return "The plan saves {:.1%} on the best baseline (95 %: {:.1%} to {:.1%}).".format(
        *plan.saving.tolist()
    )


def prior_of(
    case: Case, result: Assessment, key: Array, progress: Callable[[float], None]
) -> Assessment | None:
    """The curves without the record, if there is one; only as exact as a picture needs."""
    if not case.observations:
        return None
    target = max(float(result.target_cov), 0.05)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        warnings.simplefilter("ignore", AssumptionWarning)  # the result itself says them
        return assess(case.system, key=key, target_cov=target, budget=0.2, progress=progress)
