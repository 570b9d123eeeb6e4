"""Repairs that keep what the place taught, in every engine, beside plain Monte Carlo in NumPy."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.lifetime.oracle import assert_agrees, weighted_mean

YEARS, SAMPLES, SHARE = 10, 1_000_000, 0.3
STRESS = np.array([-1.7, -1.5, -1.9])
CAPACITIES = {(): 9.0, ("m",): 5.0, ("n",): 6.0}
LOAD = stats.gumbel_r(3, 0.7)
# Crack a is sized and ground. Crack b is ground unseen, so it may have failed before, and then once more.
RECORD = [
    (4, "a", "gauge", "measured", 1.8),
    (4, "a", "grinding", "repaired"),
    (5, "b", "grinding", "repaired"),
    (7, "b", "eye", "none"),
]


def growth(v, age):
    return v["start"] * jax.numpy.exp(v["stress"] * age)


def system():
    variables = {
        "start": rel.Lognormal(log_mean=-0.7, log_std=0.5),
        "stress": rel.Lognormal(log_mean=STRESS, log_std=0.4),
        "critical_damage": 3,
    }
    return rel.System(
        rel.Components(list("abc"), growth, variables, normal_correlation={"stress": SHARE}),
        rel.CapacityTable(CAPACITIES, members={"m": ["a", "c"], "n": ["b"]}, unlisted="product"),
        rel.Gumbel(mode=3, scale=0.7),
        years=YEARS,
        methods={"gauge": rel.Sizing(std=0.3), "eye": rel.Detection(rel.ExponentialCurve(scale=2))},
        repairs={"grinding": rel.Repair(renews=["start"])},
    )


@functools.cache
def simulated():
    """Over years, cracks and samples: the depth. And each sample's likelihood and stresses."""
    normal = np.random.default_rng(0).standard_normal
    stress = np.exp(
        STRESS[:, None] + 0.4 * (SHARE**0.5 * normal(SAMPLES) + (1 - SHARE) ** 0.5 * normal((3, SAMPLES)))
    )
    first, second = np.exp(-0.7 + 0.5 * normal((2, 3, SAMPLES)))
    year, repair = np.arange(1, YEARS + 1)[:, None, None], np.array([4, 5, YEARS])[:, None]
    depth = np.where(
        year > repair, second * np.exp(stress * (year - repair)), first * np.exp(stress * year)
    ).clip(max=3)
    weight = stats.norm.pdf(1.8, depth[3, 0], 0.3) * (depth[6, 1] < 3) * np.exp(-depth[6, 1] / 2)
    return depth, weight, stress


@functools.cache
def expected():
    depth, weight, _ = simulated()
    lost = depth >= 3
    members = np.stack([lost[:, 0] | lost[:, 2], lost[:, 1]])
    annual = LOAD.sf(9 * np.where(members[0], 5 / 9, 1) * np.where(members[1], 6 / 9, 1))
    answers = {
        "evidence": (weight.mean(), weight.std() / SAMPLES**0.5),
        "annual": weighted_mean(annual, weight),
        "cumulative": weighted_mean(1 - np.cumprod(1 - annual, axis=0), weight),
        "all_components": weighted_mean(lost.swapaxes(0, 1), weight),
        "all_members": weighted_mean(members, weight),
    }
    return answers, weighted_mean(annual * members.all(0), weight)[0] / answers["annual"][0]


@pytest.mark.parametrize(
    "engine",
    [
        "hierarchical",
        *(pytest.param(name, marks=pytest.mark.long) for name in ("sampling", "dbn")),
    ],
)
def test_a_ground_crack_keeps_its_stress(engine, key):
    answers, unlisted_share = expected()
    with pytest.warns(rel.AssumptionWarning, match="does not list; their capacities were estimated"):
        result = rel.assess(system(), RECORD, key=key, engine=engine, smooth=True, target_cov=0.03)
    assert_agrees(result, answers)
    # A share of two numbers whose errors are 3 % at most.
    assert result.unlisted_share[-1] == pytest.approx(unlisted_share[-1], rel=0.12)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["hierarchical", "sampling"])
def test_states_keep_the_stress_and_renew_the_start(engine, key):
    _, weight, stress = simulated()
    states = rel.posterior(system(), RECORD, key=key, engine=engine, samples=16_000)
    before, after = states.variables(4), states.variables(10)
    np.testing.assert_array_equal(before["stress"], after["stress"])
    # A quarter of the states count as independent: the others share a node or a chain.
    error = 4 * 2 / float(states.effective_samples) ** 0.5
    assert np.all(
        np.abs(states.mean(after["stress"]) - weighted_mean(stress, weight)[0]) < error * stress.std(1)
    )
    assert states.mean(np.log(after["start"][:, 0])) == pytest.approx(-0.7, abs=error * 0.5)
    assert states.mean(np.log(before["start"][:, 0])) > -0.7 + error


@pytest.mark.long
def test_a_plan_makes_the_repair_that_it_is_given(key):
    """Everything is inspected in year 3 by a method that always reports, so the repairs are certain."""
    given = system()
    always = rel.Detection(rel.ExponentialCurve(scale=2), false_calls=1)
    model = rel.System(
        given.components,
        given.structure,
        given.load,
        years=YEARS,
        methods={"all": always},
        repairs=given.repairs,
    )
    costs = rel.planning.Costs(campaign=0, inspection={"all": 0}, repair={"grinding": 0}, failure=1)
    schedule = rel.planning.Schedule([3], np.ones((1, 3, 1)))
    cost = rel.planning.cost(rel.planning.futures(model, key=key), schedule, costs, key=key)

    normal = np.random.default_rng(1).standard_normal
    stress = simulated()[2]
    first, second = np.exp(-0.7 + 0.5 * normal((2, 3, SAMPLES)))
    year = np.arange(1, YEARS + 1)[:, None, None]
    lost = np.where(year > 3, second * np.exp(stress * (year - 3)), first * np.exp(stress * year)) >= 3
    annual = LOAD.sf(9 * np.where(lost[:, 0] | lost[:, 2], 5 / 9, 1) * np.where(lost[:, 1], 6 / 9, 1))
    risk = 1 - np.prod(1 - annual, axis=0)
    assert abs(cost.mean - risk.mean()) < np.hypot(cost.upper - cost.lower, 4 * risk.std() / SAMPLES**0.5)
    renewing = rel.planning.Costs(campaign=0, inspection={"all": 0}, repair=0, failure=1)
    assert (
        rel.planning.cost(rel.planning.futures(model, key=key), schedule, renewing, key=key).mean != cost.mean
    )


def test_a_repair_is_checked():
    given = system()
    parts = given.components, given.structure
    with pytest.raises(rel.InputError, match="renews an unknown variable 'strat': did you mean 'start'"):
        rel.System(*parts, years=5, repairs={"grinding": rel.Repair(["strat"])})
    with pytest.raises(rel.InputError, match="'eye' names both a method and a repair"):
        rel.System(*parts, years=5, methods=given.methods, repairs={"eye": rel.Repair([])})
    with pytest.raises(rel.InputError, match="renews must be a list"):
        rel.Repair("start")
    with pytest.raises(rel.InputError, match="'grinding' is a repair, so the result must be 'repaired'"):
        rel.assess(given, [(3, "a", "grinding", "none")], key=jax.random.key(0))
