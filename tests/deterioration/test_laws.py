import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel.deterioration.spectrum import _gamma_shares

CONCRETE = {
    "cover": 40,
    "diffusion": 20,
    "surface_chloride": 1.5,
    "critical_chloride": 0.8,
    "propagation_time": 20,
    "model_factor": 1.1,
}
WELD = {
    "log10_k": 12.164,
    "exponent": 3,
    "cycles_per_year": 5e6,
    "knee_cycles": 1e7,
    "lower_exponent": 5,
    "threshold": 10,
    "critical_damage": 0.9,
}
CRACK = {"initial_depth": 0.2, "critical_depth": 20, "cycles_per_year": 5e6, "log_c": -28.2, "exponent": 2.9}
BENT = {"threshold": 63, "knee": 196, "lower_exponent": 5.1}
GEOMETRY = [0, 1, 5, 20], [1.6, 1.2, 1.0, 1.3]


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0))
def _follow(law, v, age):
    v = law.prepared(v)
    return law.damage(v, age), law.failed(v, age), law.failure_age(v)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(0, None, 0))
@eqx.filter_grad
def _slopes(v, law, age):
    v = law.prepared(v)
    return law.damage(v, age) + jnp.nan_to_num(law.failure_age(v), posinf=0)


def follow(law, base, changes, ages):
    """Damage, failed and failure age for each change of the base; the gradients must be finite."""
    v = {name: np.array([(base | change)[name] for change in changes], float) for name in base}
    ages = np.array(ages, float)
    damage, failed, age = jax.device_get(_follow(law, v, ages))
    assert np.isfinite(damage).all()
    if damage.dtype == "float32":  # where they overflow first
        slopes = _slopes(v, law, ages)
        assert all(np.isfinite(slope).all() for slope in slopes.values())
    np.testing.assert_array_equal(failed, np.array(ages) >= age)
    return damage, age


def weibull_mean(function, scale, shape, kinks):
    ends = [0, *sorted(kinks), 300 * scale]
    density = lambda s: shape / scale * (s / scale) ** (shape - 1) * np.exp(-((s / scale) ** shape))
    parts = itertools.pairwise(ends)
    return sum(integrate.quad(lambda s: function(s) * density(s), a, b, epsabs=0)[0] for a, b in parts)


def test_chloride_reaches_the_steel_as_fick_says(precision):
    changes = [{}, {}, {}, {"surface_chloride": 0.8}, {"surface_chloride": -1}, {"diffusion": 0}]
    changes += [{"cover": -1}, {"critical_chloride": 0}, {"cover": 0, "propagation_time": 0}]
    damage, age = follow(rel.Chloride(), CONCRETE, changes, [50, 120, 500, 50, 50, 50, 5, 5, 5])
    assert 1.5 * special.erfc(40 / 2 / np.sqrt(20 * age[0] / 1.1)) == pytest.approx(0.8, rel=1e-5)
    np.testing.assert_allclose(damage, [0, (120 - age[0]) / 20, 1, 0, 0, 0, 0.25, 0.25, 1], rtol=1e-5)
    np.testing.assert_array_equal(age[3:], [np.inf] * 3 + [0] * 3)


def test_incomplete_gamma_functions_hold_in_both_tails(precision):
    order, x = np.meshgrid(np.linspace(1, 20, 39), np.geomspace(0.2, 60, 200))
    expected = special.gammainc(order, x), special.gammaincc(order, x)
    found = jax.jit(_gamma_shares)(order, np.log(x))
    np.testing.assert_allclose(found, expected, rtol=1e-5 if precision == "float64" else 1e-4, atol=1e-35)


def harm(s):
    knee = (10**12.164 / 1e7) ** (1 / 3)
    return (s >= 10) * (s / knee) ** (3 if s > knee else 5) / 1e7


def test_miner_with_a_constant_range(precision):
    ranges = [80, 30, 9, -5]
    damage, age = follow(
        rel.Miner(), WELD | {"stress_range": 0}, [{"stress_range": s} for s in ranges], [9] * 4
    )
    np.testing.assert_allclose(age, [0.9 / 5e6 / harm(80), 0.9 / 5e6 / harm(30), np.inf, np.inf], rtol=1e-4)
    np.testing.assert_allclose(damage, [0.9, 9 * 5e6 * harm(30), 0, 0], rtol=1e-4)


@pytest.mark.long
def test_miner_with_weibull_ranges(precision):
    scales, base = [1.5, 8, 400, 0], WELD | {"stress_scale": 0, "stress_shape": 0.8}
    _, age = follow(rel.Miner(), base, [{"stress_scale": s} for s in scales], [10] * 4)
    expected = [0.9 / 5e6 / weibull_mean(harm, scale, 0.8, [10, 52.6387]) for scale in scales[:3]]
    np.testing.assert_allclose(age, [*expected, np.inf], rtol=1e-4)
    plain = {"log_k": 28.0, "exponent": 3.0, "cycles_per_year": 5e6, "stress_scale": 8.0, "stress_shape": 0.8}
    life = np.exp(28) / 5e6 / stats.weibull_min(0.8, scale=8).moment(3)
    assert jax.jit(rel.Miner().failure_age)(plain) == pytest.approx(life, rel=1e-4)


def test_numerical_paris_is_exact_where_there_is_a_closed_form(precision):
    base = CRACK | {"stress_range": 25, "geometry_factor": 1.1}
    changes = [{}, {}, {}, {"exponent": 2}, {"initial_depth": 30}, {"initial_depth": 0}, {"stress_range": -1}]
    ages = [0, 8, 500, 40, 1, 1, 1]
    damage, age = follow(rel.NumericalParis(), base, changes, ages)
    exact_damage, exact_age = follow(rel.Paris(), base, changes[:5], ages[:5])
    np.testing.assert_allclose(damage, [*exact_damage, 0, 0.2], rtol=1e-4)
    np.testing.assert_allclose(age, [*exact_age, np.inf, np.inf], rtol=1e-4)


def growth(intensity):
    return (
        5e6
        * np.exp(-28.2)
        * 196**2.9
        * (intensity >= 63)
        * (intensity / 196) ** (2.9 if intensity > 196 else 5.1)
    )


def years_to(depth, rate):
    unit = lambda a: np.interp(a, *GEOMETRY) * np.sqrt(np.pi * a)
    return integrate.quad(lambda a: 1 / rate(unit(a)), 0.2, depth, points=[1, min(5, depth)], epsrel=1e-5)[0]


@pytest.mark.long
@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_numerical_paris_with_weibull_ranges_geometry_threshold_and_knee(precision):
    base, scales = CRACK | BENT | {"stress_scale": 0, "stress_shape": 0.8}, [5, 15, 15, 0.01]
    rate = lambda scale: lambda unit: weibull_mean(growth, scale * unit, 0.8, [63, 196])
    ages = [1, 1, years_to(3, rate(15)), 50]
    damage, age = follow(rel.NumericalParis(GEOMETRY), base, [{"stress_scale": s} for s in scales], ages)
    np.testing.assert_allclose(age[:2], [years_to(20, rate(5)), years_to(20, rate(15))], rtol=2e-3)
    np.testing.assert_allclose(damage[2:], [3, 0.2], rtol=5e-3)
    assert age[3] == np.inf


def test_a_crack_stands_still_below_the_threshold():
    law = rel.NumericalParis(lambda depth: jnp.where(depth < 2, 1, 0.1))
    changes = [{"stress_range": 70}, {"stress_range": 90}, {"stress_range": 300}]
    damage, age = follow(law, CRACK | BENT | {"stress_range": 0}, changes, [400] * 3)
    assert damage[0] == pytest.approx(0.2) and 1.7 < damage[1] < 2.1 and damage[2] == 20
    np.testing.assert_array_equal(np.isinf(age), [True, True, False])


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rel.Chloride().check(["cover"]), "'diffusion' is missing"),
        (lambda: rel.Miner().check([*WELD, "stress_range", "log_k"]), "unknown variable 'log_k'"),
        (lambda: rel.Miner().check({*WELD, "stress_range"} - {"knee_cycles"}), "'knee_cycles' is missing"),
        (lambda: rel.NumericalParis().check([*CRACK, "stress_range", "knee"]), "knee and lower_exponent"),
        (lambda: rel.NumericalParis(([2, 1], [1, 1])), "depths must rise"),
        (lambda: rel.NumericalParis(([1, 2], [1, 0])), "factors must be positive"),
        (lambda: rel.NumericalParis(1.12), "function of the depth"),
    ],
)
def test_bad_input_is_refused(make, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        make()


@pytest.mark.parametrize(
    ("place", "lines"),
    [
        ("air", [(4.80e-18, 1.70, 5.10), (5.86e-13, 0.60, 2.88)]),
        ("marine", [(5.37e-14, 1.10, 3.42), (5.67e-7, 0.16, 1.11)]),
    ],
)
def test_each_line_of_a_named_growth_law_has_its_own_scatter(place, lines):
    """Beside quadrature of the JCSS's two lines, for growth on the lower, on both and on the upper."""
    named = rel.standards.named(f"growth/{place}")
    normals, stresses = (grid.ravel() for grid in np.meshgrid([-2.0, 0.0, 3.0], [10.0, 100.0, 4000.0]))
    v = named | {"log_c": named["log_c"].from_normal(normals), "stress_range": stresses}
    v |= {"initial_depth": 1, "critical_depth": 20, "cycles_per_year": 1e6}
    v = {name: np.broadcast_to(np.asarray(value, float), normals.shape) for name, value in v.items()}

    def life(normal, stress):
        spreads = [np.log1p(cov**2) ** 0.5 for _, cov, _ in lines]
        drawn = [
            (mean * np.exp(s * normal - s**2 / 2), m) for (mean, _, m), s in zip(lines, spreads, strict=True)
        ]
        rate = lambda a: 1e6 * min(factor * (stress * np.sqrt(np.pi * a)) ** m for factor, m in drawn)
        return integrate.quad(lambda a: 1 / rate(a), 1, 20, epsabs=0, epsrel=1e-6)[0]

    found = jax.jit(jax.vmap(rel.NumericalParis().failure_age))(v)
    np.testing.assert_allclose(found, list(map(life, normals, stresses)), rtol=0.002)
