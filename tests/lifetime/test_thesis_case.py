"""Brittle bars, several loads, sensors, a correlation matrix and two tied variables, all from a case file."""

import functools

import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel
from tests.lifetime.oracle import assert_agrees, weighted_mean

YEARS, SAMPLES = 6, 400_000
MATRIX = [[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]]
CASE = f"""
format = 1
years = 6
observations = "record.csv"
load_combination = "sum"
[components]
names = ["a", "b", "c"]

[deterioration]
law = "miner"
pairs = [{{ variables = ["exponent", "log_k"], correlation = 0.7 }}]
[deterioration.variables]
exponent = {{ distribution = "normal", mean = 3, std = 0.3 }}
log_k = {{ distribution = "normal", mean = [5, 5.5, 6], std = 0.8, correlation = {{ matrix = {MATRIX} }} }}
stress_range = 2.718281828459045
cycles_per_year = 1

[structure]
type = "daniels"
strength = {{ distribution = "lognormal", log_mean = 1, log_std = 0.2 }}
brittle = true

[[load]]
distribution = "normal"
mean = 2
std = 0.8
permanent = 0.5

[[load]]
distribution = "normal"
mean = 1
std = 0.6

[methods.modes]
type = "sensors"
intact = [1.2, 3.4]
if_lost = {{ a = [-0.1, 0], b = [0, -0.2] }}
per_damage = {{ c = [-0.2, -0.1] }}
std = [0.1, 0.15]
"""
RECORD = "year,component,method,result,value\n4,,modes,measured,1.05; 3.3\n"


def read(folder, text=CASE):
    (folder / "record.csv").write_text(RECORD)
    (folder / "case.toml").write_text(text)
    return rel.read_case(folder / "case.toml")


@functools.cache
def simulated(with_sensors):
    random = np.random.default_rng(0)
    of_k = random.multivariate_normal(np.zeros(3), MATRIX, SAMPLES)
    exponent = 3 + 0.3 * (0.7 * of_k + 0.51**0.5 * random.standard_normal((SAMPLES, 3)))
    life = np.exp([5, 5.5, 6] + 0.8 * of_k - exponent)
    lost = life <= np.arange(1, YEARS + 1)[:, None, None]
    strength = np.sort(~lost * np.exp(1 + 0.2 * random.standard_normal((SAMPLES, 3))), axis=-1)
    annual = stats.norm.sf((strength * [3, 2, 1]).max(-1), 3.5, 1)
    response = [1.2, 3.4] - lost[3, :, :2] * [0.1, 0.2] - (4 / life[:, 2:]).clip(max=1) * [0.2, 0.1]
    weight = stats.norm.pdf([1.05, 3.3], response, [0.1, 0.15]).prod(1) ** with_sensors
    return {
        "annual": weighted_mean(annual, weight),
        "all_components": weighted_mean(lost.transpose(2, 0, 1), weight),
    }


@pytest.mark.parametrize(
    "engine",
    ["hierarchical", pytest.param("weighting", marks=pytest.mark.long)],
)
@pytest.mark.filterwarnings("ignore::jaxrel.AccuracyWarning")
def test_against_plain_monte_carlo(tmp_path, engine, key):
    case = read(tmp_path)
    record = [] if engine == "hierarchical" else case.observations
    budget = 0.05 if engine == "weighting" else 1
    result = rel.assess(
        case.system, record, key=key, engine=engine, smooth=True, target_cov=0.05, budget=budget
    )
    assert_agrees(result, simulated(bool(record)))


def test_several_loads_far_into_the_tail():
    wave, wind = stats.gumbel_r(20, 4), stats.lognorm(0.3, scale=5)
    loads = [rel.Lognormal(log_mean=np.log(5), log_std=0.3), rel.Gumbel(mode=20, scale=4)]
    at = np.array([15.0, 30, 60, 130])
    exact = [
        integrate.quad(lambda w, x=x: wind.pdf(w) * wave.sf(x - w), 0, 150, epsabs=0, points=[5, 20])[0]
        for x in at
    ]
    np.testing.assert_allclose(
        rel.SeveralLoads(loads, combination="sum").log_sf(at), np.log(exact), atol=1e-3
    )
    either = np.log(wave.sf(at) + wave.cdf(at) * wind.sf(at))
    np.testing.assert_allclose(rel.SeveralLoads(loads, combination="largest").log_sf(at), either, atol=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('load_combination = "sum"', "", "key load: say how the loads combine"),
        ("[1, 0.6, -0.2], [0.6", "[1, 0.5, -0.2], [0.6", "must be symmetric"),
        ("-0.2], [0.6, 1, 0.1], [-0.2", "-0.9], [0.6, 1, 0.1], [-0.9", "cannot exist"),
        ('"exponent", "log_k"', '"exponent", "logk"', "did you mean 'log_k'"),
        ("mean = 3, std = 0.3", "mean = 3, std = 0.3, correlation = 0.9", "give both the same dependence"),
        ("a = [-0.1, 0]", "a = [-0.1]", "methods.modes.if_lost.a: give 2 numbers"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        read(tmp_path, CASE.replace(old, new))
