"""Records in conflict are named, and records from the model itself are not."""

import numpy as np
import pytest
from scipy.stats import chi2

import jaxrel as rel
from jaxrel.lifetime.checks import components as by_component
from jaxrel.lifetime.doubts import record_doubts
from jaxrel.lifetime.model.checks import all_checked

COUNT, STD, CRITICAL = 24, 0.3, 20.0
CURVE = rel.LogLogisticCurve(median=0.45, slope=0.9)
SYSTEM = rel.System(
    rel.Components(
        COUNT,
        rel.Paris(),
        {
            "initial_depth": rel.Exponential(mean=0.11),
            "log_c": rel.Normal(mean=-29.5, std=0.5),
            "stress_scale": rel.Lognormal(mean=7, cov=0.2),
            **{"exponent": 3, "stress_shape": 0.8, "cycles_per_year": 5e6, "critical_depth": CRITICAL},
        },
        normal_correlation={"stress_scale": 0.6},
    ),
    rel.Series(COUNT),
    rel.Gumbel(mean=0.2, cov=0.2),
    years=30,
    methods={
        "ec": rel.Detection(CURVE),
        "acfm": rel.Sizing(std=STD),
        "fine": rel.Sizing(std=0.01),
        "wave": rel.LoadGauge(),
    },
)


def conflicts(rows, system=SYSTEM):
    return [doubt for doubt in record_doubts(system, all_checked(system, rows)) if "conflict" in doubt]


def sized(year, value):
    return year, "1", "acfm", "measured", value


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (
            [sized(12, 3.0), sized(15, 1.0)],
            ["observation 1; observation 2", "with itself", "by observation 1:", "too low"],
        ),
        ([sized(20, 0.3), sized(20, 2.3)], ["observation 1; observation 2", "by observation 2:", "too low"]),
        (
            [sized(12, 5.0), *((year, "1", "ec", "none") for year in range(13, 17))],
            ["observation 1; observation 2", "itself"],
        ),
        (
            [(9, "2", "ec", "none"), sized(1, 12.0)],
            ["(observation 2) is in conflict with the model", "more damage"],
        ),
        (
            [(2, str(i), "ec", "found") for i in range(1, COUNT + 1)],
            ["campaign of year 2", "24 of 24", "too low"],
        ),
        ([(3, None, "wave", "measured", 0.9)], ["a measured load (observation 1)"]),
    ],
)
def test_a_conflict_is_named(rows, said):
    (doubt,) = conflicts(rows)
    assert all(words in doubt for words in said), doubt


def test_a_plausible_miss_is_no_conflict():
    assert conflicts([sized(12, 3.0), (15, "1", "ec", "none")]) == []


@pytest.mark.long
def test_a_plausible_size_under_a_random_process_is_cleared_at_once(monkeypatch):
    """It is the quantile of 95 %, and far from the growth of twenty median years."""
    wear = rel.Components(
        1, rel.GammaProcess(), {"mean_growth": 0.2, "growth_cov": 0.4, "critical_damage": 12}
    )
    system = rel.System(wear, rel.Series(1), years=40, methods={"acfm": rel.Sizing(std=0.1)})
    generations, advance = [], by_component._advance
    monkeypatch.setattr(by_component, "_advance", lambda *given: generations.append(advance(*given)))
    assert conflicts([sized(20, 4.6)], system) == [] and len(generations) == 1


def test_the_predictive_probability_of_a_linear_model(monkeypatch):
    """Two readings of a normal variable have a chi-square distance from their mean."""
    variables = {"size": rel.Normal(mean=5, std=1), "critical_damage": 99.0}
    components = rel.Components(1, lambda v, age: v["size"] + 0 * age, variables)
    system = rel.System(components, rel.Series(1), years=2, methods={"acfm": rel.Sizing(std=STD)})
    apart = np.array([7.5, 9.5]) - 5
    right = chi2.sf(apart @ np.linalg.solve(1 + STD**2 * np.eye(2), apart), 2)
    chances, chance = [], by_component._chance
    monkeypatch.setattr(
        by_component, "_chance", lambda *search: chances.append(chance(*search)) or chances[-1]
    )
    assert len(conflicts([sized(1, 7.5), sized(2, 9.5)], system)) == 1
    # For an exponential tail at x, the saddlepoint is too large by e / sqrt(2 pi) / (1 - 1 / x).
    assert chances[-1] == pytest.approx(right * np.e / np.sqrt(2 * np.pi) / (1 + 1 / np.log(right)), rel=0.02)


def simulated_record(random):
    """Every weld is looked at every five years, and what is found is sized, then and ever after."""
    normals = random.standard_normal((3, COUNT))
    normals[2] = np.sqrt(0.6) * random.standard_normal() + np.sqrt(0.4) * normals[2]
    values, rows = SYSTEM.components.values(normals, np.arange(COUNT)), []
    found, gauge = np.zeros(COUNT, bool), random.choice(["acfm", "fine"])
    for year in range(5, 31, 5):
        depth = np.asarray(SYSTEM.components.law.damage(values, float(year)))
        hit = (depth >= CRITICAL) | (random.random(COUNT) > np.exp(CURVE.log_miss(depth)))
        rows += [(year, str(i + 1), "ec", "found" if hit[i] else "none") for i in np.flatnonzero(~found)]
        found |= hit
        sizes = depth + float(SYSTEM.methods[gauge].std) * random.standard_normal(COUNT)
        rows += [(year, str(i + 1), gauge, "measured", sizes[i]) for i in np.flatnonzero(found)]
    return rows


@pytest.mark.long
def test_records_from_the_model_are_rarely_warned_of():
    random = np.random.default_rng(0)
    assert np.mean([bool(conflicts(simulated_record(random))) for _ in range(150)]) < 0.02


def test_survival_that_the_model_hardly_allows(key):
    strength = rel.RandomVector({"strength": rel.Normal(mean=100, std=5)})
    structure = rel.Capacity(lambda lost, v: v["strength"] * (1 - lost[0]), variables=strength)
    variables = {"rate": rel.Lognormal(mean=0.1, cov=0.3), "critical_damage": 0.3}
    system = rel.System(
        rel.Components(1, lambda v, age: v["rate"] * age, variables),
        structure,
        rel.Normal(mean=145, std=8),
        years=2,
    )
    with pytest.warns(
        rel.AssumptionWarning, match=r"whole structure showed \(observation 1\) is in conflict"
    ):
        rel.assess(system, [(1, None, None, "survived")], key=key, smooth=True, target_cov=0.3)
