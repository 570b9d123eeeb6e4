"""The dbn engine against closed forms, quadrature and plain simulation of the continuous models."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.lifetime.engines.dbn.engine import obstacle, resolution
from jaxrel.lifetime.engines.dbn.tables import classes, tabulate
from jaxrel.lifetime.model.checks import checked_observations

LOAD = rel.Lognormal(log_mean=0, log_std=0.3)
GAMMA = {"mean_growth": 0.2, "growth_cov": 1.5, "critical_damage": 12.0}
read = eqx.filter_jit(lambda tables, u: tables.read(u))


def system_of(law, variables, *, years, count=1, correlation=None, **methods):
    components = rel.Components(count, law, variables, correlation)
    return rel.System(components, lambda lost: 4.0 - 1.2 * lost.sum(), LOAD, years=years, methods=methods)


def first_component(system, rows=(), level=1):
    """ln of the evidence, and the chance that component 1 has failed by each year, from the tables alone."""
    lives, class_of_life = classes(system, checked_observations(system, rows), system.years)
    tables = tabulate(lives, resolution(lives, level))
    x, w = np.polynomial.hermite_e.hermegauss(16)
    index = np.array(list(np.ndindex(*[len(x)] * system.components.shared_count)), int)
    fit, failed = read(tables, x[index])
    log_weight = np.log(w / w.sum())[index].sum(1) + fit[:, class_of_life].sum(1)
    return jax.nn.logsumexp(log_weight), jax.nn.softmax(log_weight) @ failed[:, class_of_life[0]]


def growth(years, mean=0.2, cov=1.5):
    return stats.gamma(years / cov**2, scale=mean * cov**2)


@pytest.mark.parametrize(
    ("power", "precision"),
    [(None, "float32"), pytest.param(0.7, "float64", marks=pytest.mark.long)],
    indirect=["precision"],
)
def test_a_gamma_process_keeps_its_tail(power, precision):
    extra = {} if power is None else {"time_exponent": power}
    failed = first_component(system_of(rel.GammaProcess(), GAMMA | extra, years=60))[1]
    exact = growth(np.arange(1, 61) ** (power or 1)).sf(12)
    assert exact[0] < 1e-12
    # 0.01 in beta, a fifth of what the engine promises.
    assert stats.norm.isf(np.asarray(failed, float)) == pytest.approx(stats.norm.isf(exact), abs=0.01)


def sized_gamma(mean, std):
    """ln of the density of measuring 5 at age 20, and of failure by age 40 given that; by quadrature."""
    depth = np.linspace(3, 7, 4001)
    weight = growth(20, mean).pdf(depth) * stats.norm.pdf(5, depth, std) * (depth[1] - depth[0])
    return np.log([weight.sum(), weight @ growth(20, mean).sf(12 - depth) / weight.sum()])


@pytest.mark.long
def test_a_sized_gamma_process_and_its_gradient():
    def answer(mean, std):
        system = system_of(
            rel.GammaProcess(), GAMMA | {"mean_growth": mean}, years=40, tape=rel.Sizing(std=std)
        )
        # The slope in `std` is a small difference of terms of size 1 / std, and needs the third grid.
        evidence, failed = first_component(system, [(20, 1, "tape", "measured", 5.0)], level=2)
        return (jnp.stack([evidence, jnp.log(failed[-1])]),) * 2

    slopes, value = jax.jacrev(answer, (0, 1), has_aux=True)(0.2, 0.3)
    assert np.asarray(value) == pytest.approx(sized_gamma(0.2, 0.3), abs=0.01)
    for slope, step in zip(slopes, 1e-5 * np.eye(2), strict=True):
        exact = (
            sized_gamma(*(step + np.array([0.2, 0.3]))) - sized_gamma(*(np.array([0.2, 0.3]) - step))
        ) / 2e-5
        assert np.asarray(slope) == pytest.approx(exact, rel=0.03, abs=0.002)


def test_a_measured_stress_against_simulation():
    years, rho, count, rng = 12, 0.7, 400_000, np.random.default_rng(1)
    variables = {
        "initial_depth": rel.Lognormal(log_mean=0.5, log_std=0.5),
        "critical_depth": 20,
        "cycles_per_year": 1e6,
        "log_c": -27.2,
        "exponent": 3,
        "stress_range": 20,
        "annual_stress_cov": 0.3,
        "annual_stress_correlation": rho,
    }
    methods = {
        "gauge": rel.Measurement("annual_stress", std=2),
        "eye": rel.Detection(rel.ExponentialCurve(scale=8)),
    }
    system = system_of(rel.ParisProcess(), variables, years=years, **methods)
    evidence, failed = first_component(system, [(3, 1, "gauge", "measured", 30.0), (6, 1, "eye", "found")])

    u = rng.standard_normal((years, count))
    for t in range(1, years):
        u[t] = rho * u[t - 1] + np.sqrt(1 - rho**2) * u[t]
    stress = 20 * np.exp(np.sqrt(np.log(1.09)) * u) / np.sqrt(1.09)
    root = rng.lognormal(0.5, 0.5, count) ** -0.5 - np.exp(-27.2) * 1e6 * np.pi**1.5 / 2 * np.cumsum(
        stress**3, 0
    )
    lost = root <= 20**-0.5
    weight = stats.norm.pdf(30, stress[2], 2) * np.where(lost[5], 1, -np.expm1(-(root[5] ** -2) / 8))
    exact = lost @ weight / weight.sum()
    error = np.sqrt((lost - exact[:, None]) ** 2 @ weight**2) / weight.sum()
    assert np.exp(evidence) == pytest.approx(weight.mean(), abs=4 * weight.std() / count**0.5)
    assert exact[5] > 0.005
    assert np.all(np.abs(failed - exact)[5:] <= 4 * error[5:] + 0.01 * exact[5:])


@pytest.mark.long
def test_a_crack_sized_to_a_tenth_of_a_millimetre():
    # The reference, by quadrature of the continuous model, is good to 2 %.
    failed = first_component(rel.examples.load("zayas-dbn").system, [(10, 1, "sizing", "measured", 3.0)])[1]
    assert np.asarray(failed)[[49, 99]] == pytest.approx([0.244, 0.808], rel=0.02)


def linear(v, age):
    return v["rate"] * age


def tiny(median=-1.6, hits=0.9):
    variables = {"rate": rel.Lognormal(log_mean=median, log_std=0.5), "critical_damage": 1.0}
    methods = {"probe": rel.Indicator(hits=hits, false_calls=0.2), "tape": rel.Sizing(std=0.002)}
    return system_of(linear, variables, years=4, count=3, correlation={"rate": 0.5}, **methods)


TINY_RECORD = [(3, 1, "probe", "found"), (2, 2, "tape", "measured", 0.62)]


def tiny_unrolled(median=-1.6, hits=0.9):
    """Evidence, annual, cumulative and component 1, summed over all years of failure of all three."""
    share = np.log1p(0.5 * np.expm1(0.25)) / 0.25
    factor, prior = np.polynomial.hermite_e.hermegauss(60)
    rate = stats.lognorm(0.5 * np.sqrt(1 - share), scale=np.exp(median + 0.5 * np.sqrt(share) * factor))
    plain = np.diff(rate.sf(1 / np.arange(1, 5)[:, None]), axis=0, prepend=0, append=1)
    probed = plain * np.array([hits, hits, hits, 0.2, 0.2])[:, None]
    sized, near = np.zeros_like(plain), np.linspace(0.3, 0.32, 201)[:, None]
    sized[3] = (rate.pdf(near) * stats.norm.pdf(0.62, 2 * near, 0.002)).sum(0) * 1e-4
    total = np.zeros((4, 4))
    for when in itertools.product(range(5), repeat=3):
        weight = prior @ (probed[when[0]] * sized[when[1]] * plain[when[2]]) / prior.sum()
        lost = np.array(when)[:, None] <= np.arange(4)
        annual = stats.lognorm(0.3).sf(4 - 1.2 * lost.sum(0))
        total += weight * np.array([np.ones(4), annual, 1 - np.cumprod(1 - annual), lost[0]])
    return total[0, 0], *(total[1:] / total[0])


def holds(band, exact):
    """Within the interval, stretched to about four standard errors."""
    reach = 2 * (band.log_upper - band.log_lower) / 2
    return np.all(np.abs(band.log_probability - np.log(exact)) <= reach)


@pytest.mark.long
def test_a_tiny_system_agrees_with_its_unrolled_network(key):
    result = rel.assess(tiny(), TINY_RECORD, key=key, smooth=True, engine="dbn")
    bands = result.evidence, result.annual, result.cumulative, result.components["1"]
    assert result.target_met
    assert all(holds(band, exact) for band, exact in zip(bands, tiny_unrolled(), strict=True))


@pytest.mark.long
def test_the_gradient_moves_the_edge_of_failure():
    def answer(parameters):
        evidence, failed = first_component(tiny(*parameters), TINY_RECORD)
        return jnp.stack([evidence, jnp.log(failed[1])])

    def exact(parameters):
        evidence, _, _, failed = tiny_unrolled(*parameters)
        return np.log([evidence, failed[1]])

    at = np.array([-1.6, 0.9])
    slopes = np.transpose([(exact(at + step) - exact(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)])
    assert np.asarray(jax.jacrev(answer)(at)) == pytest.approx(slopes, rel=0.02)


CASE = """
format = 1
years = 30
load = { distribution = "lognormal", log_mean = 0, log_std = 0.3 }
components = { count = 2 }
structure = { type = "daniels", strength = 2 }
methods.tape = { type = "sizing", std = 0.3 }

[deterioration]
law = "gamma-process"
variables = { mean_growth = 0.2, growth_cov = 1.5, critical_damage = 12 }
"""


@pytest.fixture
def corroding(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return rel.read_case(tmp_path / "case.toml").system


@pytest.mark.long
def test_a_process_in_a_case_file_is_filtered_through_a_repair(corroding, key):
    rows = [(20, 1, "tape", "measured", 5.0), (20, 2, None, "repaired")]
    result = rel.assess(corroding, rows, key=key)
    assert result.engine == "dbn"
    assert "not sampling: the deterioration is a random process" in result.reason
    depth = np.linspace(3, 7, 4001)
    weight = growth(20).pdf(depth) * stats.norm.pdf(5, depth, 0.3)
    for year, one, two in [
        (19, growth(19).sf(12), growth(19).sf(12)),
        (30, np.average(growth(10).sf(12 - depth), weights=weight), growth(10).sf(12)),
    ]:
        chances = [one * two, one + two - 2 * one * two, (1 - one) * (1 - two)]
        assert holds(result.annual[year - 1], stats.lognorm(0.3).sf([0, 2, 4]) @ chances)
        assert holds(result.components["1"][year - 1], one)
        assert holds(result.components["2"][year - 1], two)


@pytest.mark.long
def test_an_impossible_measurement_of_a_process_is_named(corroding, key):
    rows = [(20, 1, "tape", "measured", 40.0), (20, 2, None, "repaired")]
    with pytest.raises(rel.InputError, match=r"observation 1: .* component 1 in year 20 impossible"):
        rel.assess(corroding, rows, key=key)


def test_obstacles_say_why():
    spread = rel.Lognormal(mean=1, cov=0.1)
    eye = rel.Detection(rel.ExponentialCurve(scale=1), quality=spread)
    differing = {"mean_growth": rel.Lognormal(mean=np.arange(1, 601), cov=0.1), "growth_cov": spread}
    differing |= {"critical_damage": 9, "initial_damage": spread}
    for system, rows, reason in [
        (rel.examples.load("zayas-low").system, [], "5 random variables"),
        (system_of(rel.GammaProcess(), dict.fromkeys(GAMMA, spread), years=5), [], "may have 2 random"),
        (system_of(rel.GammaProcess(), GAMMA, years=5, eye=eye), [(1, 1, "eye", "none")], "of its own"),
        (
            system_of(rel.GammaProcess(), differing, years=50, count=600, correlation={"growth_cov": 0.5}),
            [],
            "600 components differ",
        ),
    ]:
        assert reason in obstacle(system, checked_observations(system, rows), [])
