"""What a repair renews when it has no name, and which cracks a repair can mend."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.lifetime.model.record import renewed_variables
from jaxrel.lifetime.model.unrolled import unrolled
from tests.lifetime.oracle import weighted_mean

YEARS, CRITICAL, SAMPLES = 8, 4.0, 400_000
SPREAD = rel.Lognormal(mean=1, cov=0.2)


def growth(v, age):
    return v["initial_depth"] * jnp.exp(v["stress"] * age)


def one_crack(**repairs):
    variables = {
        "initial_depth": rel.Lognormal(log_mean=-0.7, log_std=0.5),
        "stress": rel.Lognormal(log_mean=-1.4, log_std=0.5),
        "critical_damage": CRITICAL,
    }
    methods = {
        "gauge": rel.Sizing(std=0.3),
        "eye": rel.Detection(rel.ExponentialCurve(scale=1)),
        "flooding": rel.Indicator(hits=0.9, false_calls=0.05),
    }
    cracks = rel.Components(["a"], growth, variables)
    return rel.System(cracks, rel.Series(1), years=YEARS, methods=methods, repairs=repairs)


def drawn():
    """Two initial depths, and two stresses."""
    normal = np.random.default_rng(0).standard_normal
    return np.exp(-0.7 + 0.5 * normal((2, SAMPLES))), np.exp(-1.4 + 0.5 * normal((2, SAMPLES)))


@pytest.mark.parametrize("name", [None, "gauge", "renewal"])
def test_only_a_renewal_forgets_the_stress(name, key):
    record = [(3, "a", "gauge", "measured", 2.5), (3, "a", name, "repaired")]
    system = one_crack(renewal=rel.Repair("all"))
    result = rel.assess(system, record, key=key, engine="weighting", smooth=True, target_cov=0.2)
    depth, stress = drawn()
    year = np.arange(1, YEARS + 1)[:, None]
    before = (depth[0] * np.exp(stress[0] * year)).clip(max=CRITICAL)
    after = depth[1] * np.exp(stress[int(name == "renewal")] * (year - 3))
    weight = np.exp(-0.5 * ((before[2] - 2.5) / 0.3) ** 2)
    chance, error = weighted_mean(np.where(year > 3, after, before) >= CRITICAL, weight)
    ours = result.annual[-1]
    assert abs(ours.probability - chance[-1]) < 4 * np.hypot(ours.cov * ours.probability, error[-1])


def renewed(components, component=0, drawn_by_year=False):
    system = rel.System(components, rel.Series(len(components.names)), years=2)
    system = unrolled(system) if drawn_by_year else system
    marks = renewed_variables(system, None, component)
    return {name for name, afresh in zip(system.components.random, marks, strict=True) if afresh}


def test_each_law_has_its_own_initial_defect():
    paris = {"log_c": SPREAD, "exponent": 3, "stress_range": SPREAD, "cycles_per_year": 1}
    flaw = {"initial_depth": SPREAD, "initial_aspect": SPREAD}
    surface = rel.Components(["a"], rel.SurfaceCrack(), paris | flaw | {"thickness": 20})
    assert renewed(surface) == set(flaw)
    wall = rel.Components(["b"], rel.WallLoss(), {"thickness": SPREAD, "least_thickness": 0, "rate": SPREAD})
    assert renewed(wall) == set()
    both = rel.join_components([surface, wall])
    assert len(renewed(both, 0)) == 2  # its flaw
    assert renewed(both, 1) == set(both.random[2:])  # the normals that its law does not use
    gamma = {"mean_growth": SPREAD, "growth_cov": 1, "critical_damage": 9, "initial_damage": SPREAD}
    wear = rel.Components(1, rel.GammaProcess(), gamma)
    assert renewed(wear, drawn_by_year=True) == {"initial_damage", "normal of year 1", "normal of year 2"}
