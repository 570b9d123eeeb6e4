"""Surface cracks with gross defects, seen by their length and ground, beside plain Monte Carlo."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.planning.schedules.candidates import freedom_of
from tests.lifetime.oracle import assert_agrees, weighted_mean

YEARS, SAMPLES, CHANCE = 10, 150_000, 0.02
LAW = rel.SurfaceCrack(steps=16)
FIXED = {
    "thickness": 20,
    "initial_aspect": 0.4,
    "attachment_length": 30,
    "bending_share": 0.3,
    "log_c": -29.0,
    "exponent": 3,
    "cycles_per_year": 5e6,
}
RECORD = [(3, 1, "visual", "none"), (5, 2, "visual", "found"), (5, 2, "grinding", "repaired")]


def system():
    variables = {
        "initial_depth": rel.Lognormal(log_mean=-1, log_std=0.6),
        "stress_range": rel.Lognormal(log_mean=2.7, log_std=0.25),
        "defect_factor": rel.Occasional(rel.Lognormal(log_mean=1, log_std=0.3), chance=CHANCE, otherwise=1),
    }
    return rel.System(
        rel.Components(3, LAW, FIXED | variables, normal_correlation={"stress_range": 0.5}),
        rel.KOutOfN(2, 3),
        years=YEARS,
        methods={"visual": rel.Detection(rel.standards.named("detection/visual"))},
        repairs={"grinding": rel.Repair(["initial_depth"])},
    )


@functools.cache
def simulated():
    """The law has its own test. A defect is drawn as a coin, and is a factor on the stress."""
    random = np.random.default_rng(0)
    normal = functools.partial(random.standard_normal, (3, SAMPLES))
    defect = np.where(random.random((3, SAMPLES)) < CHANCE, np.exp(1 + 0.3 * normal()).clip(1), 1)
    stress = defect * np.exp(2.7 + 0.25 * 0.5**0.5 * (normal()[0] + normal()))

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    def follow(depth, stress, age):
        v = jax.tree.map(lambda x: jax.numpy.asarray(x, float), FIXED)
        v |= {"initial_depth": depth, "stress_range": stress}
        return LAW.failure_age(v), LAW.visible(v, age)["length"]

    new = lambda i, age: np.array(follow(np.exp(-1 + 0.6 * normal()[0]), stress[i], age))
    (life, length), (ground, _) = np.stack([new(0, 3.0), new(1, 5.0), new(2, 0.0)], axis=1), new(1, 0.0)
    missed = (life > [[3], [5], [0]]) / (1 + (length / 37.15) ** 0.954)
    weight = missed[0] * (1 - missed[1])
    year = np.arange(1, YEARS + 1)[:, None]
    lost = np.array([life[0] <= year, np.where(year <= 5, life[1], 5 + ground) <= year, life[2] <= year])
    return {
        "evidence": (weight.mean(), weight.std() / SAMPLES**0.5),
        "all_components": weighted_mean(lost, weight),
        "annual": weighted_mean(lost.sum(0) > 1, weight),
    }


@pytest.mark.long
def test_against_plain_monte_carlo(key):
    result = rel.assess(system(), RECORD, key=key, smooth=True, target_cov=0.1)
    assert_agrees(result, simulated())


def test_a_thickness_gauge_does_not_size_a_crack(key):
    welds = system()
    gauged = rel.System(
        welds.components, welds.structure, years=YEARS, methods={"ut": rel.ThicknessGauge(std=0.3)}
    )
    with pytest.raises(rel.InputError, match="reads what is left of a wall, and '1' has a crack"):
        rel.assess(gauged, [(3, 1, "ut", "measured", 19.5)], key=key)
    costs = rel.planning.Costs(campaign=1, inspection={"ut": 1}, repair=1, failure=1)
    assert not freedom_of(gauged, costs, (), 0, None, None, None, (), ()).reachable.any()


def test_a_grid_refuses_gross_defects(key):
    with pytest.raises(rel.InputError, match="a variable is occasional"):
        rel.assess(system(), key=key, engine="dbn")


def test_two_rare_defects_together_are_not_overrated(key):
    """Only a defect breaks a weld, so the pair's chance is a square, which noise in one table would raise."""
    stress = rel.Occasional(rel.Lognormal(log_mean=0, log_std=0.1), chance=1e-3, otherwise=1e-3)
    given = {
        "log_k": rel.Normal(mean=2, std=0.4),
        "exponent": 3,
        "cycles_per_year": 1,
        "stress_range": stress,
    }
    welds = rel.System(rel.Components(2, rel.Miner(), given), rel.Parallel(2), years=YEARS)
    result = rel.assess(welds, key=key, engine="hierarchical", target_cov=0.02)
    exact = (1e-3 * stats.norm.cdf(np.log(np.arange(1, YEARS + 1)), 2, 0.5)) ** 2
    np.testing.assert_allclose(result.annual.probability[2:], exact[2:], rtol=4 * 0.02)
