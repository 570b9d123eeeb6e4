"""Gauges, flooded members, traffic and lost wall, against plain Monte Carlo."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.lifetime.model.checks import all_checked
from jaxrel.observations import StrainGauge
from jaxrel.structures import Weakening
from tests.lifetime import girders
from tests.lifetime.oracle import assert_agrees, weighted_mean

KEY = jax.random.key(0)
RECORD = [
    (5, "a1", "diver", "found"),
    (5, "a1", "grinding", "repaired"),
    (6, "flange", "coating", "repaired"),
    (7, "a1", "gauge", "measured", 1.3),
    (7, "b1", "gauge", "measured", 1.2),
    (9, "a2", "fmd", "none"),
    (9, "flange", "coating", "repaired"),
    (10, "flange", "ut", "measured", 7.5),
]
ALARM = [(11, None, "alarm", "found")]
OF_MEMBERS = [(8, "a", "fmd", "none"), (11, "a", "fmd", "found"), (11, "b", "fmd", "none")]


@pytest.mark.parametrize(
    ("engine", "record", "weakens", "reserve"),
    [
        ("hierarchical", RECORD + ALARM, False, True),
        pytest.param("hierarchical", RECORD + OF_MEMBERS, False, False, marks=pytest.mark.long),
        pytest.param("weighting", RECORD + ALARM + OF_MEMBERS, True, True, marks=pytest.mark.long),
    ],
    ids=["hierarchical", "members", "weighting"],
)
def test_an_engine_agrees_with_monte_carlo(engine, record, weakens, reserve):
    system = girders.system(weakens, reserve)
    result = rel.assess(system, record, key=KEY, smooth=True, engine=engine, target_cov=0.05)
    assert_agrees(result, girders.Simulation(weakens=weakens, has_reserve=reserve).assess(record))


def one_weld(**methods):
    weld = {
        "initial_depth": 1,
        "stress_factor": rel.Lognormal(log_mean=0, log_std=0.25),
        "stress_range": 1,
        "log_c": np.log(0.02),
        "exponent": 3,
        "cycles_per_year": 1,
        "critical_depth": 10,
    }
    components = rel.Components(1, rel.Paris(), weld).with_reserve(rel.Uniform(low=1, high=4))
    changes = [rel.Change(1, cycles_factor=1.03, yearly=True)]
    return rel.System(components, rel.Series(1), years=15, methods=methods, changes=changes)


@pytest.mark.long
def test_the_network_takes_a_gauge_traffic_and_a_reserve():
    system = one_weld(gauge=StrainGauge(cov=0.2), fmd=rel.Indicator(hits=0.9, false_calls=0.02))
    record = [(2, 1, "gauge", "measured", 1.1), (7, 1, "fmd", "found")]
    random = np.random.default_rng(0)
    stress, reserve = np.exp(0.25 * random.standard_normal(400_000)), random.uniform(1, 4, 400_000)
    needed = 2 * (1 - 10**-0.5) / (0.02 * np.pi**1.5 * stress**3)
    through = np.interp(needed, np.append(0, np.cumsum(1.03 ** np.arange(1, 17))), np.arange(17))
    error = np.log(1.1 / stress / 1.03 ** (2 / 3)) / np.log1p(0.2**2) ** 0.5
    weight = np.exp(-(error**2) / 2) * np.where(through <= 7, 0.9, 0.02)
    expected = weighted_mean(through + reserve <= np.arange(1, 16)[:, None], weight)
    result = rel.assess(system, record, key=KEY, smooth=True, engine="dbn")
    assert_agrees(result, {"annual": expected}, rare=0.01)


@pytest.mark.filterwarnings("error::jaxrel.AccuracyWarning")
def test_a_gauge_leaves_the_hazard_accurate_on_a_small_budget():
    weld = {
        "initial_depth": rel.Lognormal(log_mean=-2, log_std=0.6),
        "stress_factor": rel.Lognormal(log_mean=0, log_std=0.25),
        "stress_range": 1,
        "log_c": rel.Normal(mean=-5.5, std=0.6),
        "exponent": 3,
        "cycles_per_year": 1,
        "critical_depth": 20,
    }
    components = rel.Components(1, rel.Paris(), weld)
    system = rel.System(components, rel.Series(1), years=50, methods={"gauge": StrainGauge(cov=0.15)})
    # The stress stays lognormal. So is the life, given the initial depth.
    share = 0.25**2 / (0.25**2 + np.log1p(0.15**2))
    normal, weight = np.polynomial.hermite_e.hermegauss(20)
    depth = np.exp(-2 + 0.6 * normal)
    log_life = np.log(2 * (depth**-0.5 - 20**-0.5) / np.pi**1.5) + 5.5 - 3 * share * np.log(0.8)
    scatter = np.hypot(0.6, 3 * 0.25 * (1 - share) ** 0.5)
    failed = stats.norm.cdf(np.log(np.arange(20, 51))[:, None], log_life, scatter) @ weight / weight.sum()

    record = [(20, 1, "gauge", "measured", 0.8)]
    hazard = rel.assess(system, record, key=KEY, target_beta=4, target_on="hazard", budget=0.05).hazard[20:]
    error = hazard.probability / (np.diff(failed) / (1 - failed[:-1])) - 1
    assert (np.abs(error) < 4 * hazard.cov).all()


def two_braces():
    """Lives of 10 / stress^3 years. The loss of the first raises the stress of the second."""
    weld = {
        "initial_depth": 1,
        "stress_factor": rel.Lognormal(log_mean=0, log_std=0.25),
        "stress_range": 1,
        "log_c": np.log(2 * (1 - 10**-0.5) / 10 / np.pi**1.5),
        "exponent": 3,
        "cycles_per_year": 1,
        "critical_depth": 10,
    }
    return rel.System(
        rel.Components(["a", "b1", "b2"], rel.Paris(), weld),
        rel.Parallel(2, members={"a": ["a"], "b": ["b1", "b2"]}),
        years=12,
        methods={"fmd": rel.Indicator(hits=0.9, false_calls=0.02)},
        repairs={"grinding": rel.Repair(["initial_depth"], removes_wall=True)},
        redistribution={"a": {"b": 1.5}},
    )


@pytest.mark.long
def test_a_member_floods_sooner_where_load_has_moved_to_it():
    a, *ends = 10 * np.exp(-0.75 * np.random.default_rng(0).standard_normal((3, 400_000)))
    b = np.min(ends, 0)
    b = np.minimum(b, a + (b - a).clip(0) / 1.5**3)
    weight = np.where(b <= 9, 0.1, 0.98)
    failed = np.maximum(a, b) <= np.arange(1, 13)[:, None]
    record = [(9, "b", "fmd", "none")]
    result = rel.assess(two_braces(), record, key=KEY, smooth=True)
    expected, error = weighted_mean(failed, weight)
    assert_agrees(result, {"annual": (expected, np.hypot(error, 1 / len(weight)))}, rare=1e-3)


def test_ground_wall_is_refused_where_load_moves():
    with pytest.raises(rel.InputError, match="set redistribution or removes_wall to false"):
        rel.assess(two_braces(), [(5, "a", "grinding", "repaired")], key=KEY)


@pytest.mark.parametrize(("structure", "hits"), [(rel.Series, 1), (rel.Parallel, 0.9)])
def test_results_of_members_are_filtered_as_bayes_rule_says(structure, hits):
    variables = {"rate": rel.Lognormal(log_mean=0, log_std=1), "critical_damage": 30}
    components = rel.Components(5, linear, variables)
    members = {"a": [1, 2], "b": [3, 4, 5]}
    methods = {"fmd": rel.Indicator(hits=hits, false_calls=0.02)}
    system = rel.System(components, structure(2, members=members), years=10, methods=methods)
    record = [(4, "a", "fmd", "none"), (4, "b", "fmd", "none"), (7, "b", "fmd", "found")]
    years = np.arange(1, 11)
    expected = []
    for name, parts in members.items():
        whole = stats.norm.cdf(np.log(30 / years)) ** len(parts)
        chance, lost = -np.diff(whole, prepend=1, append=0), []  # by the year of loss
        for year in years:
            for _, _, _, result in (row for row in record if row[:2] == (year, name)):
                found = np.where(np.arange(1, 12) <= year, hits, 0.02)
                chance = chance * (found if result == "found" else 1 - found)
            lost.append(chance[:year].sum() / chance.sum())
        expected.append(lost)
    a, b = np.array(expected)
    result = rel.assess(system, record, key=KEY, engine="hierarchical")
    annual = a + b - a * b if structure is rel.Series else a * b
    assert_agrees(result, {"annual": (annual, 0), "all_members": (np.array(expected), 0)}, rare=1e-8)


def linear(v, age):
    return v["rate"] * age


def test_members_that_are_surely_flooded_are_left_to_sampling():
    components = rel.Components(2, linear, {"rate": rel.Lognormal(mean=1, cov=1), "critical_damage": 9})
    methods = {"fmd": rel.Indicator(hits=0.9, false_calls=0)}
    system = rel.System(components, rel.Series(1, members={"a": [1, 2]}), years=9, methods=methods)
    with pytest.raises(rel.InputError, match=r"so surely.*Use the sampling engine"):
        rel.assess(system, [(5, "a", "fmd", "found")], key=KEY, engine="hierarchical")


@pytest.mark.parametrize("engine", ["hierarchical", "dbn"])
def test_an_engine_that_follows_only_losses_refuses_a_member_that_floods_before(engine):
    variables = {"rate": rel.Lognormal(mean=1, cov=1), "critical_damage": 9}
    components = rel.Components(["1", "2", "3"], linear, variables)
    structure = rel.Series(2, members={"1": ["2", "3"], "leg": ["1"]})
    system = rel.System(
        components.with_reserve(2),
        structure,
        years=9,
        methods={"fmd": rel.Indicator(hits=0.9, false_calls=0)},
    )
    with pytest.raises(rel.InputError, match=r"names the member '1'.*Use the sampling engine"):
        rel.assess(system, [(5, "member 1", "fmd", "none")], key=KEY, engine=engine)
    rows = all_checked(system, [(4, "1", "fmd", "none"), (5, "leg", "fmd", "none")])
    assert [(row.component, row.member) for row in rows] == [("1", None)] * 2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((5, "a", "diver", "none"), "'a' is a member, .* a1, a2"),
        ((5, "a", "renewal", "repaired"), "'a' is a member"),
        ((5, "a", "fmd", "measured", 1), "cannot report 'measured'"),
        ((5, "flange", "gauge", "measured", 1), "the law of 'flange' does not have"),
        ((5, "a1", "gauge", "measured", 85), "such as 0.85"),
    ],
)
def test_a_row_that_cannot_be_is_refused(row, message):
    with pytest.raises(rel.InputError, match=message):
        all_checked(girders.system(), [row])


def test_the_readings_of_one_year_count_once_and_keep_their_damage():
    readings = [(year, 1, "gauge", "measured", value) for year, value in ((3, 1.0), (3, 2.0), (4, 1.0))]
    rows = all_checked(one_weld(gauge=StrainGauge()), readings)
    assert [(row.year, row.value) for row in rows] == [(3, pytest.approx(4.5 ** (1 / 3))), (4, 1)]


def test_weakened_members_in_parallel_add_up_and_in_series_the_weakest_counts():
    lost = np.random.default_rng(0).uniform(size=(20, 3)).round(1)
    strengths = np.array([1.0, 2.0, 4.0])
    parallel, series = Weakening(rel.Capacity(lambda gone: strengths @ ~gone)), Weakening(rel.Series(3))
    np.testing.assert_allclose(jax.vmap(parallel.capacity)(lost, {}), (1 - lost) @ strengths, atol=1e-12)
    np.testing.assert_allclose(jax.vmap(series.capacity)(lost, {}), 1 - lost.max(1), atol=1e-12)
