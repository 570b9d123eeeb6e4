import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.deterioration.changing import ChangingStress, YearFactor, factor_name
from jaxrel.deterioration.intensity import geometry_factors
from tests.deterioration.surface_ode import grow, random_cracks

WELD = "attachment_length", "bending_share"
FRACTURE = "toughness", "yield_strength", "peak_stress", "fad_resistance", "residual_stress"
LAW = rel.SurfaceCrack()


def one(v, i):
    return {name: float(column[i]) for name, column in v.items()}


@pytest.mark.parametrize(
    ("optional", "precision"),
    [
        ((), "float64"),
        ((*WELD, "width"), "float32"),
        ((*WELD, *FRACTURE, "residual_bending_share"), "float32"),
    ],
    ids=["plate", "weld", "fracture"],
    indirect=["precision"],
)
def test_the_life_agrees_with_an_adaptive_solver(optional, precision):
    v = random_cracks(np.random.default_rng(1), 25, *optional)
    expected = [grow(one(v, i), 1e-7)[0] for i in range(25)]
    lives = jax.jit(jax.vmap(LAW.failure_age))(jax.tree.map(lambda column: jnp.asarray(column, float), v))
    np.testing.assert_allclose(lives, expected, rtol=0.005)


def test_residual_stress_is_uniform_and_a_narrow_plate_has_less_ligament():
    """At half the wall, with a / c = 0.2: the resistance at which the crack just breaks, by hand."""
    v = {"thickness": 20.0, "initial_depth": 10.0, "initial_aspect": 0.2, "log_c": -29.0, "exponent": 3.0}
    v |= {"stress_range": 20.0, "cycles_per_year": 1e6, "attachment_length": 30.0, "yield_strength": 355.0}
    brittle = {"peak_stress": 0.0, "residual_stress": 300.0, "toughness": 2000.0, "bending_share": 0.8}
    narrow = {"peak_stress": 200.0, "toughness": 1e12, "width": 110.0}
    life = jax.jit(LAW.failure_age)
    for given, resistance in [
        (brittle, 1.424 * 300 * np.sqrt(np.pi * 10) / 2000),
        (narrow, 200 / (1 - 2 * 10 * 50 / (20 * 110)) / 355),
    ]:
        below, above = (life(v | given | {"fad_resistance": share * resistance}) for share in (0.998, 1.002))
        assert below == 0 < above


@pytest.mark.long
def test_depth_and_length_on_the_way_and_after_a_change_that_changes_nothing():
    v = one(random_cracks(np.random.default_rng(2), 1, *WELD), 0)
    depth = v["thickness"] / 4
    log_half_length, age = grow(v, dense=True)[1](np.log(depth))
    v = jax.tree.map(
        jnp.asarray, v | {"cycles_per_year": v["cycles_per_year"] * age / 10, factor_name(6): 1.0}
    )
    for law in LAW, ChangingStress(LAW, (YearFactor(6),), 6):
        found = jax.jit(lambda v, law=law: (law.damage(v, 10.0), law.visible(v, 10.0)["length"]))(v)
        # Late in the life, the size has about three times the life's error.
        np.testing.assert_allclose(found, [depth, 2 * np.exp(log_half_length)], rtol=0.015)


def test_the_factors_meet_the_known_limits():
    """A shallow half circle, and a shallow crack of great length, from the handbooks."""
    v = {"thickness": jnp.asarray(20.0)}
    assert geometry_factors(v, jnp.log(1e-3), jnp.log(1.0))[0] == pytest.approx(1.04 * 2 / np.pi, rel=0.002)
    assert geometry_factors(v, jnp.log(1e-3), jnp.log(1e-3))[0] == pytest.approx(1.1215, rel=0.01)
    bent = v | {"bending_share": jnp.asarray(0.7)}
    wide, deep = (geometry_factors(bent, jnp.log(0.6), jnp.asarray(side)) for side in (-1e-9, 1e-9))
    np.testing.assert_allclose(wide, deep, rtol=0.003)


@pytest.mark.long
def test_the_gradient_of_the_life():
    v = jax.tree.map(jnp.asarray, one(random_cracks(np.random.default_rng(1), 1, *WELD, *FRACTURE), 0))
    v["toughness"] = jnp.asarray(900.0)
    life = jax.jit(jax.value_and_grad(LAW.failure_age))
    gradient = life(v)[1]
    assert gradient["toughness"] > 0
    for name, value in v.items():
        up, down = (life(v | {name: value * (1 + step)})[0] for step in (1e-6, -1e-6))
        assert gradient[name] * value == pytest.approx(float(up - down) / 2e-6, rel=1e-3, abs=1e-6)


def test_half_a_diagram_is_refused():
    v = one(random_cracks(np.random.default_rng(1), 1, "toughness"), 0)
    with pytest.raises(rel.InputError, match="'yield_strength' is missing"):
        rel.Components(1, LAW, v | {"log_c": rel.Normal(mean=-29, std=0.5)})
