"""What an assessment comes to, in the words and rows that the terminal, the report and the app share."""

import itertools
import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.core.errors import AccuracyWarning, AssumptionWarning, first_few
from jaxrel.core.progress import Progress
from jaxrel.core.status import Status
from jaxrel.files import Case
from jaxrel.files.case.reader import reading_doubts
from jaxrel.fitting import CrackCalibration
from jaxrel.fitting.calibration.cracks import calibration_columns
from jaxrel.lifetime import Assessment, assess
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.result import INDEX_NAMES, index_of, probability_of
from jaxrel.observations import StrainGauge
from jaxrel.observations.measurement import is_gauge
from jaxrel.planning import Costs
from jaxrel.report import fleet
from jaxrel.report.wording import Rows, amount, chance_cell, counted, span, when, year_cell
from jaxrel.variables import Marginal

MEASURES = {"annual": "annual probability", "hazard": "hazard", "cumulative": "cumulative probability"}
_YEARS_SHOWN = 10
_EACH_STANDS = (
    "each asset is taken to stand. That the others stand counts here only with a “survived” row, "
    "and in a plan always"
)


class Verdict(NamedTuple):
    text: str
    first_year: int | None  # below the target, after the record
    kept: bool | None  # None with no target, or where the interval leaves it open


def verdict(case: Case, result: Assessment) -> Verdict:
    """It looks forward from the end of the record."""
    now = last_year(case.observations)
    index = INDEX_NAMES[case.target_on]
    target = case.target_beta
    chances = {
        name: np.array(values[now:]) for name, values in getattr(result, case.target_on).to_dict().items()
    }
    if now == case.system.years:
        return Verdict(
            f"The record runs to the end of the life, {when(case, now)}: no year is left to judge.",
            None,
            None,
        )
    if fleet.is_fleet(case):
        text, first = fleet.verdict(case, result, index)
        return Verdict(text, first, None if target is None else first is None)
    ahead = f"After the record, which ends in {when(case, now)}, the" if now else "The"
    advice = _accumulation(case, result)
    if target is None:
        worst = int(chances["probability"].argmax())
        least = f"is least in {when(case, now + worst + 1)}, at {index_of(chances['probability'][worst]):.2f}"
        return Verdict(f"{ahead} {index} {least}. The case sets no target.", None, None)

    def first_miss(name: str) -> int | None:
        missed = chances[name] > probability_of(target)
        return now + int(missed.argmax()) + 1 if missed.any() else None

    first, earliest, latest = map(first_miss, ("probability", "upper", "lower"))
    if first is None:
        doubt = (
            "" if earliest is None else f", though its interval reaches below it in {when(case, earliest)}"
        )
        return Verdict(
            f"{ahead} {index} stays at or above the target of {target:g}{doubt}.",
            None,
            None if doubt else True,
        )
    doubt = ""
    if earliest is not None and earliest != latest:
        last = "never" if latest is None else when(case, latest)
        doubt = f"; by its interval, between {when(case, earliest)} and {last}"
    due = "now" if first - 1 == now else f"by the end of {when(case, first - 1)}"
    text = f"{ahead} {index} first falls below the target of {target:g} in {when(case, first)}{doubt}."
    return Verdict(f"{text} The structure is due for inspection {due}.{advice}", first, False)


def if_weakest(case: Case) -> str:
    """How far the states that the capacity table leaves out could move the verdict."""
    result = case.weakest
    now = last_year(case.observations)
    if result is None or now == case.system.years:
        return ""
    opening = "If the states that the capacity table does not list are as weak as it allows,"
    if result.status != Status.OK:
        return f"{opening} the record cannot be, so they are not all that weak."
    last = getattr(result, case.target_on).to_dict()["probability"][-1]
    reaches = f"the {MEASURES[case.target_on]} reaches about {last:.1e} in {when(case, case.system.years)}"
    due = result.due["structure"]
    if case.target_beta is None:
        return f"{opening} {reaches}."
    if due is None:
        return f"{opening} the target is still kept, and {reaches}."
    date = "now" if due == now else f"by the end of {when(case, due)}"
    return f"{opening} the structure is due {date}, and {reaches}."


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


def doubts(case: Case, result: Assessment) -> list[str]:
    """Every doubt, as a sentence."""
    found = result.warnings
    if found and not result.target_met:  # that warning comes first, and speaks of a target too
        found[0] += ". This is about numerical accuracy, and not about the safety target"
    return [f"Warning: {doubt}." for doubt in (*reading_doubts(case), *found)]


def without_folder(case: Case, sentence: str) -> str:
    """For a reader on another machine, to whom the folder of the case's tables means nothing."""
    folder = Path(case.source.name).parent
    return sentence.replace(f"{folder}{os.sep}", "") if folder.name else sentence


def tables_read(case: Case) -> str:
    """What the case's tables gave, and what was left out of them."""
    return f"Read {'; '.join(reading.in_a_line() for reading in case.readings)}." if case.readings else ""


def calibration_rows(calibration: CrackCalibration) -> Rows:
    table = calibration_columns(calibration)
    return tuple(table), [
        tuple(cell if isinstance(cell, str) else f"{cell:.4g}" for cell in row)
        for row in zip(*table.values(), strict=True)
    ]


def method(case: Case, result: Assessment) -> str:
    conditioning = "smoothed" if result.smoothed else "filtered"
    record = counted(len(case.observations), "observation")
    return f"{record}, {conditioning}. Engine {result.engine}: {result.reason}. {gauges(case)}".strip()


def gauges(case: Case) -> str:
    """What the record's gauges read. They see no crack, so they are no inspections."""
    methods = case.system.methods
    rows = [
        row for row in case.observations if is_gauge(methods.get(row.method or "")) and row.value is not None
    ]
    if not rows:
        return ""
    said = f"Gauges gave {counted(len(rows), 'reading')}; they see no damage, and count as no inspection."
    latest = {
        row.component: np.asarray(row.value).item()
        for row in sorted(rows, key=lambda row: row.year)
        if isinstance(methods[str(row.method)], StrainGauge)
    }
    for words, sign in (
        ("The stress is below the design's, which is favourable,", -1),
        ("The stress is above the design's", 1),
    ):
        named = [f"{name} ({value:.0%})" for name, value in latest.items() if sign * (value - 1) > 0]
        said += f" {words} at {first_few(named)}." if named else ""
    return said


def accuracy(result: Assessment) -> str:
    worst = float(result.worst_cov)
    target = float(result.target_cov)
    where = f", among probabilities from {math.exp(result.log_negligible):.0e} up"
    reached = f"a coefficient of variation of at most {worst:.2%}"
    return f"Numerical accuracy{where}: {reached} ({target:.2%} was asked for)."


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
        f"{when(case, year)} {_density(float(band.log_probability))}" for year, band in campaigns.items()
    ]
    earlier = (
        f"{len(listed) - _YEARS_SHOWN} earlier ones are in the JSON; " if len(listed) > _YEARS_SHOWN else ""
    )
    return f"Evidence of each campaign, given those before: {earlier}{', '.join(listed[-_YEARS_SHOWN:])}."


def _failures(case: Case, result: Assessment, end: str = "probability") -> np.ndarray:
    """The chance that the failure comes in each year after the record, or an `end` of its interval.

    For a fleet it is the number of assets that are expected to fail.
    """
    if fleet.is_fleet(case):
        assets = fleet.curves(case, result)
        return (assets.fails + {"lower": -1, "upper": 1}.get(end, 0) * assets.reach).clip(0).sum(0)
    hazard = result.hazard.to_dict()[end][last_year(case.observations) :]
    failed = -np.expm1(np.cumsum(np.log1p(-np.clip(hazard, 0, 1 - 1e-16))))
    return np.diff(failed, prepend=0)


def _discounted_failure(costs: Costs, years: int) -> np.ndarray:
    """What a failure in each of the next `years` costs at today's value."""
    return float(costs.failure) * (1 + float(costs.discount_rate)) ** -np.arange(1.0, years + 1)


def discounted_risk(case: Case, result: Assessment) -> dict[str, float] | None:
    """The expected cost of failure after the record, at the value of its last year, with a 95 % interval.

    It is equation 4.10 of Schneider (2019), summed by year, for a structure that stands when the record ends.
    """
    now = last_year(case.observations)
    if case.costs is None or now == case.system.years:
        return None
    cost = _discounted_failure(case.costs, case.system.years - now)
    ends = {"mean": "probability", "lower": "lower", "upper": "upper"}
    risk = {name: float(_failures(case, result, end) @ cost) for name, end in ends.items()}
    return risk | {"at_year": now}


def risk(case: Case, result: Assessment) -> str:
    found = discounted_risk(case, result)
    if found is None:
        return ""
    years = span(case, int(found["at_year"]) + 1, case.system.years)
    mean, lower, upper = (amount(found[name]) for name in ("mean", "lower", "upper"))
    return f"Discounted risk of {years}, with no further inspection: {mean} (95 %: {lower} to {upper})."


def risk_in_money(case: Case, result: Assessment) -> list[str | Rows]:
    """The discounted risk, what it rests on, and its parts over about ten stretches of years."""
    now = last_year(case.observations)
    left = case.system.years - now
    if case.costs is None or left == 0:
        return [
            "The case gives no costs, so the risk has no price." if left else "No year of the life is left."
        ]
    chance = _failures(case, result)
    risks = chance * _discounted_failure(case.costs, left)
    step = math.ceil(left / _YEARS_SHOWN)
    rows = [
        (
            span(case, now + start + 1, now + min(start + step, left)).partition(" ")[2],
            f"{chance[start : start + step].sum():.2e}",
            amount(risks[start : start + step].sum()),
            amount(risks[: start + step].sum()),
        )
        for start in range(0, left, step)
    ]
    return [
        risk(case, result),
        f"A failure costs {float(case.costs.failure):,.10g}. Costs are discounted at "
        f"{100 * float(case.costs.discount_rate):.3g} % a year to the end of {when(case, now)}, when "
        f"{_EACH_STANDS if fleet.is_fleet(case) else 'the structure is taken to stand'}.",
        (
            (
                "years",
                "failures to expect" if fleet.is_fleet(case) else "chance of the first failure",
                "discounted risk",
                "sum so far",
            ),
            rows,
        ),
    ]


def by_year(case: Case, result: Assessment) -> Rows:
    """About ten years, and the first below the target. Those in which the structure stood are left out.

    `beta` is that of the measure which the target is on.
    """
    years = case.system.years
    annual = result.annual.to_dict()
    cumulative, hazard = (band.to_dict()["probability"] for band in (result.cumulative, result.hazard))
    stood = _stood_until(case, result)
    step = max(1, round((years - stood) / _YEARS_SHOWN))
    shown = {stood + 1, years, *range(0, years, step), verdict(case, result).first_year or years}
    judged = getattr(result, case.target_on).to_dict()["probability"]
    return ("year", "annual", "95 % interval", "cumulative", "hazard", "beta"), [
        (
            year_cell(case, i + 1),
            chance_cell(annual["probability"][i]),
            f"{chance_cell(annual['lower'][i])} to {chance_cell(annual['upper'][i])}",
            chance_cell(cumulative[i]),
            chance_cell(hazard[i]),
            f"{index_of(judged[i]):.2f}" if judged[i] > 0 else "-",
        )
        for i in (year - 1 for year in sorted(shown) if year > stood)
    ]


def _last_survived(case: Case) -> int:
    return max((row.year for row in case.observations if row.result == "survived"), default=0)


def _stood_until(case: Case, result: Assessment) -> int:
    """The last year of the record up to which the structure stood, by a row or in every sample.

    With hindsight, a crack that is measured at less than its critical depth cannot have failed before.
    """
    recorded = result.cumulative.to_dict()["probability"][: last_year(case.observations)]
    without_failure = len(list(itertools.takewhile(lambda chance: chance == 0, recorded)))
    return max(_last_survived(case), without_failure)


def survived(case: Case) -> str:
    stood = _last_survived(case)
    return f"The structure is known to have survived to the end of {when(case, stood)}." if stood else ""


def years_left_out(case: Case, result: Assessment) -> str:
    """Why the table by year begins late, if it does."""
    stood = _stood_until(case, result)
    if stood == _last_survived(case):
        return survived(case)
    bound = result.cumulative.to_dict()["upper"][stood - 1]
    below = f", which puts that probability below {bound:.2e}" if bound else ""
    return f"{survived(case)} No sample fails by the end of {when(case, stood)}{below}.".strip()


def prior_of(case: Case, result: Assessment, key: Array, progress: Progress) -> Assessment | None:
    """The curves without the record, if there is one; only as exact as a picture needs."""
    if not case.observations:
        return None
    target = max(float(result.target_cov), 0.05)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        warnings.simplefilter("ignore", AssumptionWarning)  # the result itself says them
        return assess(case.system, key=key, target_cov=target, budget=0.2, progress=progress)
