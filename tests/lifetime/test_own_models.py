"""Each further law, field and structure through the engines, beside plain Monte Carlo in NumPy."""

import functools

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from tests.lifetime.oracle import assert_agrees, weighted_mean

YEARS, SAMPLES = np.arange(1, 13), 200_000
LOAD = stats.gumbel_r(4, 0.8)


def normals(rng, correlation):
    return rng.multivariate_normal(np.zeros(len(correlation)), correlation, SAMPLES)


def equal(count, correlation):
    return correlation + (1 - correlation) * np.eye(count)


def system(components, structure, **methods):
    return rel.System(components, structure, rel.Gumbel(mode=4, scale=0.8), years=12, methods=methods)


def chloride_in_a_field(rng):
    """Each case gives a system, a record, and by sample the failure ages, a capacity rule and the weight."""
    x = np.array([0.0, 1.0, 3.0])
    variables = {
        "cover": rel.Lognormal(log_mean=2.6, log_std=0.4),
        "surface_chloride": rel.Normal(mean=2, std=0.7),
        "diffusion": 20,
        "critical_chloride": 0.8,
        "propagation_time": 10,
    }
    model = system(
        rel.Components(
            list("abc"), rel.Chloride(), variables, {"cover": rel.Field(x, length=2, correlation=0.8)}
        ),
        rel.CutSets([["a", "b"], ["b", "c"]], capacity=8),
        potential=rel.Indicator(hits=0.9, false_calls=0.29),
        meter=rel.Measurement("cover", std=3),
    )
    physical = 0.8 * np.exp(-np.abs(x[:, None] - x) / 2) + 0.2 * np.eye(3)
    cover = np.exp(2.6 + 0.4 * normals(rng, np.log1p(physical * np.expm1(0.16)) / 0.16))
    surface = rng.normal(2, 0.7, cover.shape)
    ages = np.where(
        surface > 0.8, cover**2 / 80 / special.erfcinv(0.8 / surface.clip(0.8 + 1e-9)) ** 2, np.inf
    )
    weight = np.where(ages[:, 0] <= 5, 0.9, 0.29) * stats.norm.pdf(11, cover[:, 2], 3)
    capacity = lambda lost: np.where(lost[:, 1] & (lost[:, 0] | lost[:, 2]), 0, 8)
    return model, [(5, "a", "potential", "found"), (5, "c", "meter", "measured", 11)], ages, capacity, weight


def miner_with_two_slopes(rng):
    variables = {
        "log10_k": rel.Normal(mean=12.2, std=0.3),
        "stress_scale": rel.Lognormal(log_mean=2.6, log_std=0.3),
        "stress_shape": 0.8,
        "exponent": 3,
        "lower_exponent": 5,
        "knee_cycles": 1e7,
        "cycles_per_year": 5e6,
    }
    model = system(
        rel.Components(3, rel.Miner(), variables, {"log10_k": 0.5}),
        rel.KOutOfN(2, 3, capacity=8),
        visual=rel.Detection(rel.ExponentialCurve(scale=0.7)),
    )
    k, scale = 10 ** (12.2 + 0.3 * normals(rng, equal(3, 0.5))), rng.lognormal(2.6, 0.3, (SAMPLES, 3))
    ratio = scale / (k / 1e7) ** (1 / 3)
    upper = ratio**3 * special.gamma(4.75) * special.gammaincc(4.75, ratio**-0.8)
    ages = 2 / (upper + ratio**5 * special.gamma(7.25) * special.gammainc(7.25, ratio**-0.8))
    weight = (ages[:, 0] > 4) * np.exp(-4 / ages[:, 0] / 0.7)
    return model, [(4, 1, "visual", "none")], ages, lambda lost: np.where(lost.sum(1) > 1, 0, 8), weight


def cracks_in_a_frame(rng):
    """Eleven ties, too many for a table, so that the engines call the linear programme."""
    geometry = [0, 2, 20], [1.4, 1.0, 1.2]
    variables = {
        "stress_range": rel.Normal(mean=50, std=15),
        "log_c": rel.Normal(mean=-29.5, std=0.4),
        "initial_depth": 0.5,
        "critical_depth": 20,
        "cycles_per_year": 2e6,
        "exponent": 3,
        "threshold": 63,
        "knee": 150,
        "lower_exponent": 5,
    }
    ties = {i: rel.Bar("top", "hook", tension=3 if i == 1 else 0.5) for i in range(1, 12)}
    frame = rel.Frame(
        nodes={"top": (0, 1), "hook": (0, 0)}, bars=ties, supports={"top": "pinned"}, load={"hook": (0, -1)}
    )
    model = system(rel.Components(11, rel.NumericalParis(geometry), variables, {"stress_range": 0.6}), frame)
    ranges, depths = np.linspace(20, 160, 1500), np.geomspace(0.5, 20, 1500)
    unit = np.interp(depths, *geometry) * np.sqrt(np.pi * depths)
    intensity = ranges[:, None] * unit
    cycles = integrate.trapezoid(1 / (intensity**3 * np.minimum(1, intensity / 150) ** 2), depths)
    stress = 50 + 15 * normals(rng, equal(11, 0.6))
    ages = np.interp(stress, ranges, cycles) / 2e6 / rng.lognormal(-29.5, 0.4, stress.shape)
    ages[stress * unit.min() < 63] = np.inf
    return model, [], ages, lambda lost: ~lost @ np.array([3] + [0.5] * 10), np.ones(SAMPLES)


@functools.cache
def solved(case):
    model, record, ages, capacity, weight = case(np.random.default_rng(0))
    annual = np.array([LOAD.sf(capacity(ages <= year)) for year in YEARS])
    expected = {
        "evidence": (weight.mean(), weight.std() / SAMPLES**0.5),
        "annual": weighted_mean(annual, weight),
        "cumulative": weighted_mean(1 - np.cumprod(1 - annual, axis=0), weight),
        "all_components": np.stack([weighted_mean(own <= YEARS[:, None], weight) for own in ages.T], axis=1),
    }
    return model, record, expected


@pytest.mark.parametrize(
    ("case", "engine"),
    [
        (chloride_in_a_field, "weighting"),
        pytest.param(cracks_in_a_frame, "hierarchical", marks=pytest.mark.long),
        pytest.param(chloride_in_a_field, "hierarchical", marks=pytest.mark.long),
        pytest.param(chloride_in_a_field, "dbn", marks=pytest.mark.long),
        pytest.param(miner_with_two_slopes, "hierarchical", marks=pytest.mark.long),
    ],
)
def test_against_plain_monte_carlo(case, engine, key):
    model, record, expected = solved(case)
    result = rel.assess(model, record, key=key, engine=engine, smooth=True, target_cov=0.03)
    assert result.target_met
    assert_agrees(result, expected)


def test_weighting_reports_its_effective_samples_and_warns_when_they_collapse(key):
    model, record, _, _, weight = chloride_in_a_field(np.random.default_rng(0))
    options = {"key": key, "engine": "weighting", "smooth": True, "budget": 0.02048}
    with pytest.warns(rel.AccuracyWarning, match="spent its budget"):
        result = rel.assess(model, record, target_cov=1e-3, **options)
    assert float(result.effective_samples) / 40_960 == pytest.approx(
        weight.mean() ** 2 / np.mean(weight**2), 0.02
    )
    unlikely = [record[0], *((5, name, "meter", "measured", 45) for name in "abc")]
    with pytest.warns(rel.AccuracyWarning, match="collapsed"):
        result = rel.assess(model, unlikely, **options)
    assert result.effective_samples < 100 and not result.target_met


@pytest.mark.filterwarnings("ignore::jaxrel.AccuracyWarning")
@pytest.mark.long
def test_the_girder_meets_its_references(key):
    """They come from the continuous model in NumPy, and are good to 2 %."""
    system = rel.examples.load("girder-low").system
    record = [(25, f"deck-{section}", "half-cell", "none") for section in range(106, 116)]
    result = rel.assess(system, record, key=key, engine="weighting", smooth=True, budget=0.005)
    assert_agrees(result, {"evidence": (0.0235, 0.01 * 0.0235)})
    chances = np.asarray(result.all_components.probability)
    np.testing.assert_allclose(chances[:105, [24, 49]].mean(0), [3.05e-2, 0.135], rtol=0.05)
    np.testing.assert_allclose(chances[105:115, 49].mean(), 0.114, rtol=0.05)
