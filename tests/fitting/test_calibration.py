"""Crack growth calibrated to S-N lives, on the three zones of ReliabiliPy's offshore wind turbine."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.lifetime.model.pooling import pooled
from jaxrel.standards import named, sources
from jaxrel.standards.values import DETAILS

YEARS, SAMPLES, CYCLES = np.array([5, 10, 15, 20]), 2_000_000, 5_049_216
ZONES = {"air": 20, "cathodic-protection": 40, "free-corrosion": 60}  # and their lives
STORED_STRESS = np.array([10.2093, 7.4015, 4.5917])
STORED_LOG_C = [(-27.62475, 0.12643), (-27.16454, 0.23735), (-26.45471, 0.13284)]
NETWORK_BETA = [[2.671, 1.805, 1.333, 1.015], [3.235, 2.356, 1.875, 1.546], [4.347, 3.376, 2.834, 2.462]]
GIVEN = {"thickness": 60, "cycles_per_year": CYCLES, "stress_shape": 0.8, "years": 20}


def crack():
    return {"initial_depth": rel.Exponential(mean=1), "geometry_factor": rel.Lognormal(mean=1, std=0.1)}


def calibrated(**changes):
    variables = crack() | {"stress_factor": rel.Normal(mean=1, cov=0.25)}
    curves = [named(f"s-n/D/{zone}") for zone in ZONES]
    given = GIVEN | {"life": list(ZONES.values()), "curve": curves, "variables": variables} | changes
    return rel.calibrate_cracks(list(ZONES), **given)


@pytest.fixture(scope="module")
def calibration():
    return calibrated()


def sn_beta(zone, stress):
    """By quadrature over the stress, with SciPy's incomplete gamma functions."""
    upper, lower = {"air": (12.164, 15.606), "cathodic-protection": (11.764, 15.606)}.get(
        zone, (11.687, None)
    )
    z = np.linspace(-3.999, 9, 5000)
    q = stress * (1 + 0.25 * z)
    rate = q**3 * special.gamma(4.75) / 10**upper
    if lower:
        knee = (10 ** ((lower - upper) / 2) / q) ** 0.8
        rate = (
            rate * special.gammaincc(4.75, knee)
            + q**5 * special.gamma(7.25) * special.gammainc(7.25, knee) / 10**lower
        )
    log_limit = stats.norm(
        0.4 * np.log(10) - np.log(1.09) / 2, np.hypot(0.2 * np.log(10), np.log(1.09) ** 0.5)
    )
    return stats.norm.isf(
        np.trapezoid(stats.norm.pdf(z) * log_limit.cdf(np.log(CYCLES * YEARS[:, None] * rate)), z)
    )


def growth_beta(stress, log_c):
    """For each sample of the crack, the chance of too high a stress is exact."""
    random = np.random.default_rng(0)
    depth, factor = (
        random.exponential(1, SAMPLES),
        random.lognormal(-np.log(1.01) / 2, np.log(1.01) ** 0.5, SAMPLES),
    )
    rate = np.exp(random.normal(*log_c, SAMPLES)) * CYCLES * np.pi**1.5 * factor**3 * special.gamma(4.75)
    critical = np.cbrt(2 * (depth**-0.5 - 60**-0.5) / rate / YEARS[:, None])
    return stats.norm.isf(special.ndtr((1 - critical / stress) / 0.25).mean(1))


def test_the_stresses_and_the_sn_indices(calibration):
    np.testing.assert_allclose(calibration.stress_scale, STORED_STRESS, rtol=1e-4)
    expected = [sn_beta(zone, stress) for zone, stress in zip(ZONES, STORED_STRESS, strict=True)]
    np.testing.assert_allclose(calibration.sn_beta[:, ::2], expected, atol=0.002)


def test_the_components_follow_the_sn_model(calibration):
    marginals = calibration.components.variables.marginals
    for i in range(3):
        log_c = marginals["log_c"].mean[i], calibration.log_c_std[i]
        assert np.broadcast_to(marginals["log_c"].std, 3)[i] == log_c[1]
        found = growth_beta(float(marginals["stress_scale"].mean[i]), log_c)
        np.testing.assert_allclose(calibration.beta[i, ::2], found, atol=0.02)
        assert np.all(np.abs(found - calibration.sn_beta[i, ::2]) < [0.15, 0.1, 0.1, 0.1])


@pytest.mark.long
def test_the_stored_constants_give_the_published_networks_indices(key):
    """They go with the mean range, q Gamma(1 + 1 / h), and not with the Weibull moment."""
    mean, std = np.transpose(STORED_LOG_C)
    variables = crack() | {"log_c": rel.Normal(mean=mean, std=std), "exponent": 3, "critical_depth": 60}
    stress = rel.Normal(mean=STORED_STRESS * special.gamma(2.25), cov=0.25)
    welds = rel.Components(3, rel.Paris(), variables | {"stress_range": stress, "cycles_per_year": CYCLES})
    result = rel.assess(rel.System(welds, rel.Series(3), years=20), key=key)
    np.testing.assert_allclose(result.all_components.beta[:, YEARS - 1], NETWORK_BETA, atol=0.03)


def test_a_poor_fit_is_a_warning_and_the_defaults_are_said(calibration):
    wide = crack() | {
        "geometry_factor": rel.Lognormal(mean=1, std=0.6),
        "stress_factor": rel.Normal(mean=1, cov=0.25),
    }
    with pytest.warns(rel.AssumptionWarning, match="fits the S-N model poorly at free-corrosion"):
        calibrated(variables=wide)
    assert "scatter of 0.2 in log10 N" in repr(calibration) and "0.6 for the stress" in repr(calibration)
    assert list(calibration.to_pandas()["hotspot"]) == list(ZONES)
    assert len(calibration.plot().axes[0].lines) == 6


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"life": [20, -1, 5]}, "life must be positive"),
        ({"life": [20, 40]}, "life: give one number, or 3"),
        ({"curve": "D"}, "curve must be one SNCurve"),
        ({"variables": {"log_c": -29}}, "unknown variable 'log_c'"),
        ({"variables": {"stress_factor": 1}}, "stress_factor must be normal or lognormal"),
    ],
)
def test_a_mistake_is_named(changes, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        calibrated(**changes)


@pytest.mark.long
def test_a_case_may_give_the_life_the_damage_or_the_design_factor(tmp_path, command):
    assert command("init", "monopile", tmp_path)[0] == 0
    path = tmp_path / "case.toml"
    text = path.read_text()
    for given in "life = 40", "damage = 0.5", "design_factor = 2":
        path.write_text(text.replace('life = { column = "life" }', given))
        assert rel.read_case(path).calibrations[0].stress_scale[4] == pytest.approx(
            STORED_STRESS[1], rel=1e-4
        )
    assert "calibrated to 12 S-N lives" in command("check", path)[1]
    table = tmp_path / "hotspots.csv"
    table.write_text(table.read_text().replace("S2,submerged,70,D", "S2,submerged,70,X"))
    with pytest.raises(
        rel.InputError, match=r"deterioration.detail: unknown detail class of component 'S2', 'X'"
    ):
        rel.read_case(path)


def test_a_cut_off_limit_enters_the_stress_that_gives_the_life():
    curve, spectrum = named("s-n/50/air"), {"cycles_per_year": 1e6, "stress_shape": 1.2}
    fit = rel.calibrate_cracks(1, life=150, curve=curve, thickness=25, years=80, **spectrum)
    ranges = np.linspace(curve.threshold, 400, 100_001)
    density = stats.weibull_min.pdf(ranges, 1.2, scale=fit.stress_scale[0])
    limit = 50 * 0.4 ** (1 / 3)
    endured = 5e6 * (limit / ranges) ** np.where(ranges > limit, 3, 5)
    assert 150 * 1e6 * np.trapezoid(density / endured, ranges) == pytest.approx(1, rel=1e-6)


def test_every_named_parameter_has_a_source_and_the_curves_bend_where_the_standard_says():
    assert all(named(name) is not None and source for name, source in sources().items())
    for detail in DETAILS:
        assert named(f"s-n/{detail}/air").knee_cycles == pytest.approx(1e7, rel=0.02)
        knee = named(f"s-n/{detail}/cathodic-protection").knee_cycles
        assert knee == pytest.approx(1.8e6 if detail == "T" else 1e6, rel=0.02)
    category = named("s-n/71/air")
    assert 10**category.log10_k / 71**3 == pytest.approx(2e6)
    assert category.threshold == pytest.approx(0.549 * 0.737 * 71, rel=1e-3)
    assert [named(f"growth/{place}")["knee"] for place in ("air", "marine")] == pytest.approx(
        [196, 1098], rel=0.01
    )
    with pytest.raises(rel.InputError, match="did you mean 's-n/D/air'"):
        named("sn/D/air")


@pytest.mark.parametrize("changes", [[], [rel.Change(5, stress_factor=1.2)]])
def test_pooling_changes_no_life_and_no_measured_stress(changes):
    random = np.random.default_rng(0)
    variables = crack() | {
        "log_c": rel.Normal(mean=random.normal(-29, 0.5, 4), std=0.4),
        "stress_range": rel.Lognormal(mean=random.uniform(15, 30, 4), cov=0.25),
        "exponent": 3.1,
        "critical_depth": 20,
        "cycles_per_year": CYCLES,
    }
    welds = rel.Components(4, rel.Paris(), variables, {"stress_range": 0.6})
    methods = {"strain": rel.Measurement("stress_range", std=1), "depth": rel.Sizing(std=1)}
    system = rel.System(welds, rel.Series(4), years=20, methods=methods, changes=changes)
    rows = [
        rel.Observation(1, "1", "strain", "measured", 20),
        rel.Observation(1, "2", "depth", "measured", 1),
    ]
    normals = random.standard_normal((len(welds.random), 4))
    ours, theirs = (one.components.values(normals, np.arange(4)) for one in (pooled(system, rows), system))
    life = jax.jit(jax.vmap(system.components.law.failure_age))
    np.testing.assert_allclose(life(ours), life(theirs), rtol=1e-10)
    assert ours["stress_range"][0] == theirs["stress_range"][0]
    assert len(set(pooled(system, rows).components.variables.marginals["log_c"].mean.tolist())) == 2
    assert pooled(system, [], planned=["strain"]) is system
