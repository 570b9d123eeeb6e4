"""Plans under traffic, reserves and lost wall, and the worth of a gauge, against plain Monte Carlo."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import planning
from jaxrel.observations import StrainGauge
from tests.lifetime import girders
from tests.lifetime.oracle import weighted_mean

KEY = jax.random.key(0)
NOW, FAILURE, PRICE = 9, 100.0, 2.0
GAUGED = [(7, "b1", "gauge", "measured", 1.1), (NOW, "a2", "fmd", "none")]
THINNED = [
    (5, "a1", "grinding", "repaired"),
    (6, "flange", "coating", "repaired"),
    (NOW, "a2", "fmd", "none"),
]


def by_monte_carlo(record, method, repair, years):
    """The risk and the repairs' cost, when all components are inspected in these `years`."""
    lives = girders.Simulation()
    weight, stands, risk, repairs = np.ones(lives.count), np.ones(lives.count), 0, 0
    for year in range(1, girders.YEARS + 1):
        chance = lives.grow()
        if year <= NOW:
            weight *= (1 - chance) * lives.apply(record)
            continue
        risk, stands = risk + FAILURE * stands * chance, stands * (1 - chance)
        for number, name in enumerate(girders.NAMES if year in years else ()):
            found = lives.random.random(lives.count) < lives.chance_to_find(method, name)
            found &= (repair != "grinding") | (lives.damage(number) <= 5)
            lives.repair(number, repair, found)
            repairs = repairs + PRICE * stands * found
    return weighted_mean(risk, weight), weighted_mean(repairs, weight)


@pytest.mark.long
@pytest.mark.parametrize(
    ("record", "method", "repair", "samples"),
    [(GAUGED, "fmd", "renewal", None), (THINNED, "diver", "grinding", 2**17)],
    ids=["summed", "simulated"],
)
def test_the_cost_of_a_schedule(record, method, repair, samples):
    futures = planning.futures(girders.system(), record, key=KEY, samples=samples)
    costs = planning.Costs(campaign=0, inspection={method: 0}, repair={repair: PRICE}, failure=FAILURE)
    cost = planning.cost(futures, planning.Schedule([10, 12], np.ones((2, 4))), costs, key=KEY)
    (risk, of_risk), (repairs, of_repairs) = by_monte_carlo(record, method, repair, (10, 12))
    error = float(cost.upper - cost.mean) / 2.4
    assert error < 0.03 * risk
    assert cost.risk == pytest.approx(risk, abs=4 * np.hypot(error, of_risk))
    assert cost.repairs == pytest.approx(repairs, abs=4 * np.hypot(error, of_repairs))


@pytest.mark.long
def test_a_gauge_is_worth_what_a_better_choice_of_renewal_saves():
    weld = {"initial_depth": 1, "stress_range": 1, "log_c": np.log(0.01), "exponent": 3, "cycles_per_year": 1}
    weld |= {"critical_depth": 10, "stress_factor": rel.Lognormal(log_mean=0, log_std=0.25)}
    system = rel.System(
        rel.Components(1, rel.Paris(), weld),
        rel.Series(1),
        years=15,
        methods={"gauge": StrainGauge(cov=0.1)},
        repairs={"renewal": rel.Repair("all")},
    )
    costs = planning.Costs(campaign=5, inspection={"gauge": 1}, repair={"renewal": 10}, failure=100)
    futures = planning.futures(system, key=KEY, now=5)
    (found,) = planning.value_of_information(futures, costs, key=KEY)

    normals = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    life = 2 * (1 - 10**-0.5) / (0.01 * np.pi**1.5 * np.exp(0.75 * normals))
    gain = (life > 6) * (100 * (life <= 15) - 15 - 100 * np.mean(life <= 9)) / np.sum(life > 5)
    readings = np.linspace(-1.5, 1.5, 301)
    likelihood = 0.01 * stats.norm.pdf(readings[:, None], 0.25 * normals, np.log1p(0.01) ** 0.5)
    value = (likelihood @ gain).clip(0).sum() - max(gain.sum(), 0)
    # Reading the gauge in classes can only lose, and loses little.
    assert 0.9 * value < found.upper and found.lower < value
    assert found.cost == 1 < found.lower
