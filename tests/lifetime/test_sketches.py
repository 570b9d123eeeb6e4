"""The default engine, with its defaults, on small cases that mix features."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.report.findings import if_weakest
from tests.lifetime.sketches import OVERLAPPING_GROUPS, Sketch, random_sketch

CAPACITIES = {(): 100, (0,): 70, (1,): 72, (2,): 75, (3,): 55}
CAPACITIES |= {(0, 1): 35, (0, 2): 50, (0, 3): 30, (1, 2): 45, (1, 3): 20, (2, 3): 33}
CAPACITIES |= {(0, 1, 2): 15, (0, 1, 3): 0, (0, 2, 3): 5, (1, 2, 3): 0, (0, 1, 2, 3): 0}
GROUND = (12, 2, "grinding", "repaired", None)


def assert_meets(result, expected):
    """Within 5 standard errors of the two together, wherever brute force has enough hits to tell its own."""
    compared = 0
    for name, (value, error) in expected.items():
        band = getattr(result, name)
        resolved = error < 0.07 * value
        allowed = 5 * np.hypot(error, band.cov * value)
        compared += resolved.sum()
        assert np.all((np.abs(band.probability - value) <= allowed)[resolved]), (
            name,
            band.probability / value,
        )
    assert compared > 20


def assessed(sketch, folder, key, smooth=True, **options):
    case = rel.read_case(sketch.write(folder))
    return rel.assess(case.system, case.observations, key=key, smooth=smooth, **options)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.long] * (seed > 2)) for seed in range(10)]
)
def test_random_mixtures_meet_brute_force(seed, tmp_path, key):
    sketch = random_sketch(seed)
    result = assessed(sketch, tmp_path, key, smooth := seed % 2 == 0)
    assert result.engine == "hierarchical"
    assert_meets(result, sketch.brute_force(smooth=smooth))


def test_a_repaired_life_knows_when_the_earlier_one_failed(tmp_path, key):
    """An alarm in year 4 dates the failure of a weld that is ground in year 12."""
    sketch = Sketch((9, 9, 32, 9, 9, 9), ((4, None, "shm", "found", None), GROUND), capacities=CAPACITIES)
    result = assessed(sketch, tmp_path, key)
    assert not result.warnings
    assert_meets(result, sketch.brute_force())


def test_survival_dates_a_failure_before_a_repair(tmp_path, key):
    record = (8, 0, "ec", "none", None), GROUND, (12, None, "", "survived", None)
    sketch = Sketch((15, 15, 32, 15, 15, 15), record, capacities=CAPACITIES | {(1,): 38, (1, 2): 38})
    assert_meets(assessed(sketch, tmp_path, key), sketch.brute_force())


@pytest.mark.long
def test_overlapping_groups_and_a_correlation_near_one(tmp_path, key):
    result = assessed(OVERLAPPING_GROUPS, tmp_path, key)
    assert result.engine == "hierarchical" and result.target_met
    assert_meets(result, OVERLAPPING_GROUPS.brute_force(2_000_000))


def test_the_hazard_of_a_series_system_that_has_all_but_surely_failed(key):
    """With independent components it is that of one, however few structures still stand."""
    count, years = 400, np.arange(41)
    variables = {"rate": rel.Lognormal(log_mean=-4, log_std=0.5), "critical_damage": 1}
    system = rel.System(
        rel.Components(count, lambda v, age: v["rate"] * age, variables), rel.Series(count), years=40
    )
    log_standing = count * stats.norm.logcdf((4 - np.log(years.clip(1e-9))) / 0.5)
    hazard = rel.assess(system, key=key).hazard[9:]
    assert log_standing[-2] < -100
    assert np.all(np.abs(hazard.probability / -np.expm1(np.diff(log_standing))[9:] - 1) < 5 * hazard.cov)


@pytest.mark.filterwarnings("ignore::jaxrel.AccuracyWarning")
def test_the_late_hazard_of_a_series_system_with_a_common_factor(key):
    """It is resolved while the structure stands with a chance of 1e-8, and its interval holds ever after."""
    count, share = 300, 0.05
    variables = {"rate": rel.Lognormal(log_mean=-3.5, log_std=0.5), "critical_damage": 1}
    law = lambda v, age: v["rate"] * age
    components = rel.Components(count, law, variables, normal_correlation={"rate": share})
    hazard = rel.assess(rel.System(components, rel.Series(count), years=40), key=key).hazard[9:]
    factor = np.linspace(-20, 8, 4000)[:, None]
    margin = ((3.5 - np.log(np.arange(9, 41))) / 0.5 - share**0.5 * factor) / (1 - share) ** 0.5
    log_standing = special.logsumexp(count * stats.norm.logcdf(margin) + stats.norm.logpdf(factor), axis=0)
    log_standing += np.log(factor[1] - factor[0])
    exact = -np.expm1(np.diff(log_standing))
    resolved = log_standing[:-1] > np.log(1e-8)
    assert not resolved.all() and np.all(hazard.cov[resolved] < 0.02)
    assert np.all(np.abs(hazard.probability / exact - 1) < 5 * hazard.cov)


def test_a_sharp_measurement_is_not_biased_by_the_bins(key):
    """The example `weld`, by quadrature over its growth rate and its two initial depths."""
    of_stress = np.log1p(0.2**2)
    mean = np.log(0.5 * special.gamma(4.75) * np.pi**1.5 * 5e6 * 7**3) - 29.5 - 1.5 * of_stress
    normal = np.linspace(-5, 7, 1200)
    rate = np.exp(mean + (9 * of_stress + 0.25) ** 0.5 * normal)[:, None]
    start = np.geomspace(1e-7, 5, 3000)
    early, late = ((start**-0.5 - rate * age).clip(20**-0.5) ** -2 for age in (8, 15))
    likelihood = stats.norm.pdf(2, late, 0.3) / (1 + (early / 0.45) ** 0.9)
    weight = stats.norm.pdf(normal) * (likelihood @ (start * np.exp(-start / 0.11)))
    exact = weight @ np.exp(-((20**-0.5 + rate * np.arange(5, 16)) ** -2) / 0.11) / weight.sum()
    case = rel.examples.load("weld")
    annual = rel.assess(case.system, case.observations, key=key).annual[19:]
    assert np.all(np.abs(annual.probability / exact - 1) < 5 * annual.cov)


def test_an_edit_compiles_nothing(tmp_path, key, caplog):
    sketch = Sketch((20, 21, 22, 23, 24, 25), ((5, 0, "ec", "none", None),), capacities=CAPACITIES)
    more = *sketch.record, (6, 1, "gauge", "measured", 0.5), (7, 1, "rewelding", "repaired", None)
    edits = {"record": more}, {"stress": (25, 19, 22, 23, 24, 30)}, {"of_material": 0.5, "in_zone": 0.3}
    before = assessed(sketch, tmp_path, key, target_cov=0.05)
    with jax.log_compiles():
        for edit in edits:
            after = assessed(dataclasses.replace(sketch, **edit), tmp_path, key, target_cov=0.05)
            assert after.annual.to_dict() != before.annual.to_dict()
        assert not [message for message in caplog.messages if message.startswith("Compiling")]
        jax.jit(lambda x: x + 1)(1.0)
        assert any(message.startswith("Compiling") for message in caplog.messages)


def test_a_table_under_the_product_rule_is_also_assessed_at_its_weakest(tmp_path, key):
    singles = {lost: capacity for lost, capacity in CAPACITIES.items() if len(lost) < 2}
    sketch = Sketch((20, 20, 20, 20, 20, 20), ((5, 0, "ec", "none", None),), in_zone=0.5, capacities=singles)
    path = sketch.write(tmp_path)
    path.write_text(path.read_text().replace('type = "table"', 'type = "table"\nunlisted = "product"'))
    with pytest.warns(rel.AssumptionWarning, match="does not list"):
        case, result = rel.assess_case(rel.read_case(path), key=key)
    value, error = sketch.brute_force()["hazard"][:, -1]  # there, a state that is not listed has no capacity
    weakest = case.weakest.hazard[-1]
    assert abs(weakest.probability - value) < 5 * np.hypot(error, weakest.cov * value)
    assert case.weakest.due["structure"] < result.due["structure"]
    assert f"is due by the end of year {case.weakest.due['structure']}" in if_weakest(case)
