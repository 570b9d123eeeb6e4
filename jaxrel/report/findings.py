"""What an assessment comes to, in the words and rows that the terminal, the report and the app share."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxrel.core.errors import AccuracyWarning
from jaxrel.files import Case
from jaxrel.lifetime import Assessment, assess
from jaxrel.lifetime.importance import criticality
from jaxrel.planning import Plan

Rows = tuple[tuple[str, ...], Sequence[tuple[str, ...]]]  # the header, and the rows


class Verdict(NamedTuple):
    text: str
    first_year: int | None  # below the target
    kept: bool | None  # None with no target, or where the interval leaves it open


def verdict(case: Case, result: Assessment) -> Verdict:
    beta, target = (
        {name: -ndtri(values) for name, values in result.annual.to_dict().items()},
        case.target_beta,
    )
    if target is None:
        worst = int(beta["probability"].argmin())
        text = (
            f"The annual reliability index is least in year {worst + 1}, at {beta['probability'][worst]:.2f}."
        )
        return Verdict(f"{text} The case sets no target.", None, None)
    below = lambda name: int(np.argmax(beta[name] < target)) + 1 if np.any(beta[name] < target) else None
    first, earliest, latest = map(below, ("probability", "upper", "lower"))
    if first is None:
        doubt = "" if earliest is None else f", though its interval reaches below it in year {earliest}"
        text = f"The annual reliability index stays at or above the target of {target:g}{doubt}."
        return Verdict(text, None, None if doubt else True)
    doubt = "" if earliest == latest else f" (by its interval, year {earliest} to {latest or 'never'})"
    calendar = "" if case.commissioned is None else f", which is {case.commissioned.year + first}"
    text = f"The annual reliability index first falls below the target of {target:g} in year {first}"
    return Verdict(f"{text}{calendar}{doubt}.", first, False)


def method(case: Case, result: Assessment) -> str:
    conditioning = "smoothed" if result.smoothed else "filtered"
    return f"{len(case.observations)} observations, {conditioning}. Engine {result.engine}: {result.reason}."


def accuracy(result: Assessment) -> str:
    worst, target = result._worst_cov(), float(result.target_cov)
    met = "met" if worst <= target else "NOT MET"
    return f"Largest coefficient of variation: {worst:.2%} (target {target:.2%}, {met})."


def evidence(result: Assessment) -> str:
    log = float(result.evidence.log_probability)
    return f"Evidence: exp({log:.1f})" if abs(log) > 700 else f"Evidence: {result.evidence}"


def by_year(case: Case, result: Assessment) -> Rows:
    """About ten years, and the first below the target."""
    years, annual = case.system.years, result.annual.to_dict()
    cumulative, hazard = (band.to_dict()["probability"] for band in (result.cumulative, result.hazard))
    shown = {1, years, *range(0, years, max(1, round(years / 10))), verdict(case, result).first_year or 1} - {
        0
    }
    return ("year", "annual", "95 % interval", "beta", "cumulative", "beta", "hazard"), [
        (
            str(i + 1),
            f"{annual['probability'][i]:.2e}",
            f"{annual['lower'][i]:.2e} to {annual['upper'][i]:.2e}",
            f"{-ndtri(annual['probability'][i]):.2f}",
            f"{cumulative[i]:.2e}",
            f"{-ndtri(cumulative[i]):.2f}",
            f"{hazard[i]:.2e}",
        )
        for i in (year - 1 for year in sorted(shown))
    ]


def critical(case: Case, result: Assessment, count: int) -> Rows:
    failed = np.exp(np.asarray(result.all_components.log_probability))[:, -1]
    alone, rank = criticality(case.system, failed)
    rows = [(result.names[i], f"{failed[i]:.2e}", f"{alone[i]:.2e}") for i in rank[:count]]
    return ("component", "has failed", "annual, if it alone is lost"), rows


def campaigns(plan: Plan) -> Rows:
    grouped: dict[tuple[int, str], list[str]] = {}
    for year, component, name in plan.inspections:
        grouped.setdefault((year, name), []).append(component)
    rule = lambda name: f"from {plan.thresholds[name]:.3g}" if name in plan.thresholds else "if found"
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
        return assess(case.system, key=key, target_cov=target, budget=0.2, progress=progress)
