"""The assessment of a case. Where it leaves the dependence among its hotspots open, the worse model governs.

Correlation makes joint failures likelier, but it also spreads good news, so neither model is always safer.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.core.progress import Progress, stretch
from jaxrel.files.case.reader import Case, alternatives
from jaxrel.fitting.calibration.dependence import CORRELATED
from jaxrel.lifetime import Assessment, assess
from jaxrel.structures import CapacityTable

_ROUGH_COV = 0.1  # of a probability that gives only a due year


def assess_case(
    case: Case, *, key: Array, progress: Progress | None = None, **options: Any
) -> tuple[Case, Assessment]:
    """Assess a case against its target, as `jaxrel run` does.

    Hotspots from S-N lives whose correlation the case does not state are assessed both correlated and
    independent. The model that is due earlier governs, or else that with the higher hazard in the last year.

    Args:
        case: From `read_case`.
        key: From `jax.random.key(seed)`.
        progress: It is called with the share of the work that is done.
        options: Further arguments of `assess`, such as `smooth`.

    Returns:
        The case with the governing model as its `system`, and the assessment of that. If there was a choice,
        the case's `dependence` tells of it. Under the product rule, its `weakest` bounds the answer.
    """
    options = {"target_beta": case.target_beta, "target_on": case.target_on} | options
    case, result = _governing(case, key, progress, options)
    structure = case.system.structure
    if (
        isinstance(structure, CapacityTable)
        and structure.has_unlisted_states
        and structure.unlisted != "bound"
    ):
        system = eqx.tree_at(lambda system: system.structure, case.system, structure.weakest())
        # Only the years after the record are read, for which one posterior serves.
        options |= {"smooth": True, "target_cov": _ROUGH_COV, "throw": False, "devices": None}
        with warnings.catch_warnings(action="ignore"):
            case = replace(case, weakest=assess(system, case.observations, key=key, **options))
    return case, result


def _governing(
    case: Case, key: Array, progress: Progress | None, options: dict[str, Any]
) -> tuple[Case, Assessment]:
    """The case with the worse of its models, and the assessment of that."""
    models = alternatives(case)
    if not models:
        return case, assess(case.system, case.observations, key=key, progress=progress, **options)

    results = {}
    doubts = {}

    def assess_model(name: str, begin: float, end: float, **changed: Any) -> None:
        model, report = models[name], stretch(progress, begin, end)
        with warnings.catch_warnings(record=True, action="always") as doubts[name]:
            results[name] = assess(
                model.system, model.observations, key=key, progress=report, **options | changed
            )

    # Only the years after the record decide, and one posterior serves for those.
    first, second = models
    assess_model(first, 0, 0.6)
    assess_model(second, 0.6, 0.8, smooth=True)
    worse, other = sorted(results, key=lambda name: _safety(results[name]))
    if worse == second and case.observations and not options.get("smooth"):
        assess_model(second, 0.8, 1)
    elif progress is not None:
        progress(1)
    for doubt in doubts[worse]:
        warnings.warn(doubt.message, stacklevel=2)
    said = (
        "The case states no correlation among its hotspots, so they were assessed both as independent and "
        f"with {CORRELATED}. All results are those of the {worse} model, which is the "
        f"worse: it {_outlook(case, results[worse])}, where the {other} one {_outlook(case, results[other])}."
    )
    return replace(models[worse], dependence=said), results[worse]


def governing(case: Case, *, key: Array, progress: Progress | None = None) -> Case:
    """The case with the model that a plan must use. It is assessed only if there is a choice."""
    if not alternatives(case):
        return case
    with warnings.catch_warnings(action="ignore"):  # a plan has doubts of its own
        return _governing(
            case, key, progress, {"target_beta": case.target_beta, "target_on": case.target_on}
        )[0]


def _last_hazard(result: Assessment) -> float:
    return float(np.exp(np.asarray(result.hazard.log_probability)[-1]))


def _safety(result: Assessment) -> tuple[float, float]:
    """It is least for the model that governs."""
    due = result.due["structure"]
    return math.inf if due is None else due, -_last_hazard(result)


def _outlook(case: Case, result: Assessment) -> str:
    hazard = f"has a hazard of {_last_hazard(result):.2e} in the last year"
    due = result.due["structure"]
    if due is None:
        return hazard if result.target_beta is None else f"is never due and {hazard}"
    calendar = "" if case.commissioned is None else f" ({case.commissioned.year + due})"
    return f"is due by the end of year {due}{calendar} and {hazard}"
