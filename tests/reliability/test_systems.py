import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.reliability.systems import _both_fail

systems = rel.systems
margins = lambda v: v["m"]


def test_every_rule_against_its_truth_table():
    bridge_cuts, bridge_links = [[0, 1], [3, 4], [0, 2, 4], [1, 2, 3]], [[0, 3], [1, 4], [0, 2, 4], [1, 2, 3]]
    for works in itertools.product([False, True], repeat=5):
        v = {"m": jnp.where(np.array(works), 1.0, -1.0)}
        assert (systems.series(margins)(v) > 0) == all(works)
        assert (systems.parallel(margins)(v) > 0) == any(works)
        assert (systems.k_out_of_n(4, margins)(v) > 0) == (sum(works) >= 4)
        connected = any(all(works[i] for i in link) for link in bridge_links)
        assert (systems.link_sets(bridge_links, margins)(v) > 0) == connected
        assert (systems.cut_sets(bridge_cuts, margins)(v) > 0) == connected
    assert np.isnan(systems.k_out_of_n(2, margins)({"m": np.array([1, np.nan, 1])}))


@pytest.mark.parametrize(
    ("system", "message"),
    [(systems.k_out_of_n(3, margins), "there are 2"), (systems.cut_sets([[2]], margins), "they are 0 to 1")],
)
def test_a_rule_that_does_not_fit_is_refused(system, message):
    with pytest.raises(rel.InputError, match=message):
        system({"m": np.ones(2)})


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0, 0.5, 0.99, 1])
def test_the_bivariate_tail(rho):
    z = np.linspace(3.5, 12, 400_001)
    given = stats.norm.sf((3 - rho * z) / max(1 - rho**2, 1e-12) ** 0.5)
    expected = np.trapezoid(stats.norm.pdf(z) * given, z)
    assert _both_fail(*jnp.array([3, 3.5, rho])) == pytest.approx(expected, rel=1e-6, abs=1e-17)


@pytest.mark.long
def test_bounds_and_first_order_on_equicorrelated_components(key):
    levels = np.array([3, 3.2, 3.4])
    x = rel.RandomVector({"s": rel.Normal(mean=np.zeros(3), std=1)}, normal_correlation={"s": 0.6})
    system = systems.series(lambda v: levels - v["s"])
    shared, weights = np.polynomial.hermite_e.hermegauss(100)
    safe = stats.norm.cdf((levels - 0.6**0.5 * shared[:, None]) / 0.4**0.5).prod(1)
    exact = np.average(1 - safe, weights=weights)

    forms = systems.component_forms(system, x)
    np.testing.assert_allclose(forms.beta, levels)
    narrow, wide = systems.ditlevsen_bounds(forms), systems.simple_bounds(forms.probability, positive=True)
    assert wide[0] < narrow[0] < exact < narrow[1] < wide[1]
    assert narrow[1] / narrow[0] < 1.03
    assert systems.first_order(system, x, key=key).probability == pytest.approx(exact, rel=4 * 0.005)


def test_simple_bounds():
    np.testing.assert_allclose(systems.simple_bounds([0.1, 0.2]), [0.2, 0.3])
    np.testing.assert_allclose(systems.simple_bounds([0.1, 0.2], positive=True), [0.2, 0.28])
    np.testing.assert_allclose(systems.simple_bounds([0.9, 0.2], parallel=True), [0.1, 0.2])
    np.testing.assert_allclose(systems.simple_bounds([0.1, 0.2], parallel=True, positive=True), [0.02, 0.1])


def brittle_bundle(bars, load, cdf):
    """The recursion of Daniels (1945) for independent strengths."""
    below = [1.0]
    for n in range(1, bars + 1):
        terms = (
            (-1) ** (k + 1) * math.comb(n, k) * cdf(load / n) ** k * below[n - k] for k in range(1, n + 1)
        )
        below.append(sum(terms))
    return below[-1]


@pytest.mark.parametrize("brittle", [True, False])
def test_daniels_systems_with_correlated_strengths(brittle, key):
    x = rel.RandomVector({"r": rel.Normal(mean=np.ones(5), std=0.2)}, {"r": 0.4})
    result = rel.monte_carlo(lambda v: systems.daniels_capacity(v["r"], brittle=brittle) - 3, x, key=key)
    shared, weights = np.polynomial.hermite_e.hermegauss(60)
    given = brittle_bundle(5, 3, stats.norm(1 + 0.2 * 0.4**0.5 * shared, 0.2 * 0.6**0.5).cdf)
    exact = np.average(given, weights=weights) if brittle else stats.norm.cdf(3, 5, 0.2 * (5 * 2.6) ** 0.5)
    assert result.probability == pytest.approx(exact, rel=4 * float(result.cov))
