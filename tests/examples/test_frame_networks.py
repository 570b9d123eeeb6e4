"""The references are of the continuous models, by quadrature and Monte Carlo in NumPy."""

import numpy as np
import pytest
from scipy import special, stats

from jaxrel.examples import portal_frame, portal_frame_life


@pytest.fixture(scope="module")
def frame():
    return portal_frame()


def beta(network, evidence):
    return -special.ndtri(network.posterior("E", evidence=evidence)["failed"])


@pytest.mark.parametrize(
    ("measured", "reference"), [((), 1.946), ((50, 100), 0.725), ((150, 100), 1.795), ((150, 200), 2.459)]
)
def test_reliability_after_the_papers_measurements(frame, measured, reference):
    assert beta(frame, dict(zip(["M4", "M5"], measured, strict=False))) == pytest.approx(reference, abs=0.02)


@pytest.mark.parametrize("measured", [(20, 35), (83.3, 261), (127, 64.5), (211, 188), (290, 275)])
def test_reliability_after_other_measurements(frame, measured):
    """R4 and R5 are drawn from their posterior on a fine grid, and the horizontal load is integrated out."""
    random, count, variance = np.random.default_rng(0), 200_000, np.log(1.04)
    moment = lambda u: 150 * np.exp(variance**0.5 * u - variance / 2)
    u4, u5 = np.mgrid[-8:8:0.02, -8:8:0.02].reshape(2, -1)
    log = -(u4**2 - 0.6 * u4 * u5 + u5**2) / 1.82
    log -= ((moment(u4) - measured[0]) ** 2 + (moment(u5) - measured[1]) ** 2) / 450
    chosen = random.choice(len(log), count, p=special.softmax(log))
    u4, u5 = u4[chosen], u5[chosen]
    shared = 0.3**0.5 * (u4 + u5) / 1.3 + (0.7 / 1.3) ** 0.5 * random.standard_normal(count)
    r1, r2, r3 = moment(0.3**0.5 * shared + 0.7**0.5 * random.standard_normal((3, count)))
    r4, r5, v = moment(u4), moment(u5), random.gamma(25, 2.4, count)
    capacity = np.minimum((r1 + r2 + r4 + r5) / 5, (r1 + 2 * r3 + 2 * r4 + r5) / 5 - v)
    scale = 20 * 6**0.5 / np.pi
    p = np.where(
        r2 + 2 * r3 + r4 <= 5 * v, 1, stats.gumbel_r.sf(capacity, 50 - np.euler_gamma * scale, scale)
    )
    evidence = dict(zip(["M4", "M5"], measured, strict=True))
    assert beta(frame, evidence) == pytest.approx(-special.ndtri(p.mean()), abs=0.02)


@pytest.mark.long
def test_expected_costs_and_the_value_of_measuring():
    network = portal_frame_life(replace_after=0)
    for evidence, keep in ({}, 22_360), ({"M4": 120, "M5": 120}, 40_880), ({"M4": 180, "M5": 180}, 7_110):
        assert network.expected_utilities(evidence) == pytest.approx(
            {"keep": -keep, "replace": -32_360}, rel=0.02
        )
    for nodes, value in ("M4", 1690), ("M5", 1010), (["M4", "M5"], 2560):
        assert network.value_of_information(nodes) == pytest.approx(value, rel=0.03)


@pytest.mark.parametrize(("years", "keep", "replace", "best"), [(5, 30_710, 27_470, "replace")])
@pytest.mark.long
def test_replacement_after_survival(years, keep, replace, best):
    network, evidence = portal_frame_life(replace_after=years), {"M4": 100.0, f"E_{years}": "safe"}
    assert network.expected_utilities(evidence) == pytest.approx(
        {"keep": -keep, "replace": -replace}, rel=0.02
    )
    assert network.best_action(evidence) == best


@pytest.mark.long
def test_observed_loads_and_survival():
    """Against plain Monte Carlo, weighted by the density of the loads that were seen."""
    random, count, variance = np.random.default_rng(1), 400_000, np.log(1.04)
    u = 0.3**0.5 * random.standard_normal(count) + 0.7**0.5 * random.standard_normal((5, count))
    (r1, r2, r3, r4, r5), v = 150 * np.exp(variance**0.5 * u - variance / 2), random.gamma(25, 2.4, count)
    capacity = np.minimum((r1 + r2 + r4 + r5) / 5, (r1 + 2 * r3 + 2 * r4 + r5) / 5 - v)
    spread = np.log1p((10 / 35) ** 2)
    load = stats.gumbel_r(random.lognormal(np.log(35) - spread / 2, spread**0.5, count), 20 * 6**0.5 / np.pi)
    weight = (r2 + 2 * r3 + r4 > 5 * v) * (capacity > 80) * load.pdf(80) * load.pdf(30) ** 4
    expected = -special.ndtri(np.average(1 - load.cdf(capacity) ** 15, weights=weight))
    evidence = {f"H_{year}": 30.0 for year in range(1, 5)} | {"H_5": 80.0, "E_5": "safe"}
    found = portal_frame_life().posterior("E_20", evidence)["failed"]
    assert -special.ndtri(found) == pytest.approx(expected, abs=0.02)
