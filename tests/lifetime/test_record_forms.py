"""Limits, year 0 and dated inspections after a repair, against sums on a grid."""

import datetime

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import gamma, norm

import jaxrel as rel

YEARS, CRITICAL, STD = 6, 8.0, 0.3
SYSTEM = rel.System(
    rel.Components(
        ["W"],
        lambda v, age: v["start"] + v["rate"] * age,
        {
            "start": rel.Lognormal(log_mean=0, log_std=0.5),
            "rate": rel.Lognormal(log_mean=-0.7, log_std=0.6),
            "critical_damage": CRITICAL,
        },
    ),
    rel.Series(1),
    years=YEARS,
    methods={
        "gauge": rel.Sizing(std=STD),
        "probe": rel.Sizing(std=STD, detection=rel.Detection(rel.ExponentialCurve(scale=2))),
    },
    repairs={"grind": rel.Repair(["start"])},
)
NORMALS = np.linspace(-7, 7, 2801)
START, RATE = np.exp(0.5 * NORMALS)[:, None], np.exp(-0.7 + 0.6 * NORMALS)
PRIOR = np.outer(norm.pdf(NORMALS), norm.pdf(NORMALS)) / norm.pdf(NORMALS).sum() ** 2


def depth(age):
    return np.minimum(START + RATE * age, CRITICAL)


def dated(day, *fields):
    return rel.Observation(2, "W", *fields, date=datetime.date(2020, 3, day))


def limits_and_year_zero():
    rows = [
        (0, "W", "gauge", "measured", 1.5),
        (2, "W", "probe", "below", 3.0),
        (3, "W", "gauge", "above", 2.5),
    ]
    detected = np.where(depth(2) < CRITICAL, -np.expm1(-depth(2) / 2), 1)
    weight = (
        norm.pdf(1.5, depth(0), STD) * detected * ndtr((3 - depth(2)) / STD) * ndtr((depth(3) - 2.5) / STD)
    )
    return rows, PRIOR * weight, YEARS


def after_a_repair():
    rows = [
        dated(20, "gauge", "measured", 2.0),
        dated(10, "grind", "repaired"),
        dated(1, "gauge", "measured", 3.5),
    ]
    of_rate = np.sum(PRIOR * norm.pdf(3.5, depth(2), STD), axis=0) / PRIOR.sum(0)
    return rows, PRIOR * of_rate * norm.pdf(2, depth(0), STD), YEARS - 2


def repaired_at_fabrication():
    rows = [(0, "W", "gauge", "measured", 3.0), (0, "W", "grind", "repaired")]
    return rows, PRIOR * np.sum(PRIOR * norm.pdf(3, depth(0), STD)), YEARS


def assert_near(band, right):
    # The grid cuts the edge of failure to within half a percent.
    assert abs(band.probability / right - 1) < 4 * band.cov + 0.005


@pytest.mark.parametrize(
    ("record", "engine"),
    [
        (after_a_repair, "hierarchical"),
        (limits_and_year_zero, "hierarchical"),
        (repaired_at_fabrication, "hierarchical"),
        pytest.param(limits_and_year_zero, "weighting", marks=pytest.mark.long),
        pytest.param(limits_and_year_zero, "dbn", marks=pytest.mark.long),
    ],
)
def test_against_the_grid(record, engine, key):
    rows, weight, age = record()
    result = rel.assess(
        SYSTEM, rows, key=key, engine=engine, smooth=engine != "hierarchical", target_cov=0.04
    )
    assert_near(result.evidence, weight.sum())
    assert_near(result.all_components[0, -1], weight[depth(age) >= CRITICAL].sum() / weight.sum())
    assert any("follows a repair" in doubt for doubt in result.warnings) == (record is after_a_repair)


@pytest.mark.long
def test_year_zero_of_a_random_process(key):
    variables = {
        "initial_damage": rel.Lognormal(log_mean=0, log_std=0.5),
        "mean_growth": 0.6,
        "growth_cov": 0.7,
        "critical_damage": CRITICAL,
    }
    system = rel.System(
        rel.Components(["W"], rel.GammaProcess(), variables),
        rel.Series(1),
        years=YEARS,
        methods=SYSTEM.methods,
    )
    rows = [(0, "W", "gauge", "measured", 2.5)]
    result = rel.assess(system, rows, key=key)
    weight = PRIOR.sum(1) * norm.pdf(2.5, START[:, 0], STD)
    fails = gamma.sf(CRITICAL - START[:, 0], YEARS / 0.7**2, scale=0.6 * 0.7**2)
    assert_near(result.evidence, weight.sum())
    assert_near(result.cumulative[-1], weight @ fails / weight.sum())


def test_what_the_dates_cannot_have_is_said(key):
    rows = [dated(1, "grind", "repaired"), dated(2, "gauge", "measured", 1.0), dated(3, "grind", "repaired")]
    with pytest.warns(
        rel.AssumptionWarning, match=r"observation 2\) was left out: it lies between two repairs"
    ):
        rel.posterior(SYSTEM, rows, key=key, samples=16)
    with pytest.raises(rel.InputError, match="year 0 takes only rows of single components"):
        rel.assess(SYSTEM, [(0, None, None, "survived")], key=key)
