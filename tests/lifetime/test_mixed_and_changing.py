"""Wall loss, several laws in one structure, and changes of stress and load, beside plain Monte Carlo."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.deterioration.changing import LIFE_START, ChangingStress, YearFactor, factor_name
from tests.lifetime.oracle import assert_agrees, weighted_mean

YEARS, SAMPLES = 12, 400_000
STRESS = np.array([0.9, 1.1])
CASE = """
format = 1
years = 12
[components]
table = "parts.csv"

[[deterioration]]
components = { column = "kind", value = "weld" }
law = "paris"
[deterioration.variables]
initial_depth = { distribution = "lognormal", log_mean = 0, log_std = 0.5 }
stress_range = { distribution = "normal", mean = { column = "stress" }, std = 0.2, correlation = 0.4 }
log_c = -4.3
exponent = 3
cycles_per_year = 1
critical_depth = 10

[[deterioration]]
components = ["p2", "p1"]
law = "wall-loss"
[deterioration.variables]
thickness = { column = "thickness" }
least_thickness = 7
coating_life = { distribution = "uniform", low = 0, high = 4 }
rate = { distribution = "lognormal", log_mean = -0.9, log_std = 0.4, normal_correlation = 0.6 }
time_exponent = 0.9

[[changes]]
from_year = 7
stress_factor = 1.3
components = ["w1"]

[[changes]]
from_year = 9
stress_factor = 0.8
load_factor = 1.25

[structure]
type = "daniels"
strength = 2.5

[load]
distribution = "gumbel"
mode = 2
scale = 0.7
permanent = 1

[methods.diver]
type = "detection"
curve = { type = "exponential", scale = 2 }

[methods.gauge]
type = "thickness"
std = 0.4

[methods.cell]
type = "load-gauge"

[repairs.grinding]
renews = ["initial_depth"]

[repairs.renewal]
renews = "all"

[repairs.coating]
renews = ["coating_life"]
"""
PARTS = "name,kind,stress,thickness\nw1,weld,0.9,\np1,plate,,10\nw2,Weld,1.1,\np2,plate,,11\n"
RECORD = [
    (4, "w2", "diver", "none"),
    (5, "p1", "gauge", "measured", 8.6),
    (10, None, "cell", "measured", 3.5),
    (3, "w1", "renewal", "repaired"),
    (6, "w2", "grinding", "repaired"),
    (6, "p1", "coating", "repaired"),
    (8, "w1", "diver", "found"),
]


def read(folder, text=CASE):
    (folder / "parts.csv").write_text(PARTS)
    (folder / "case.toml").write_text(text)
    return rel.read_case(folder / "case.toml")


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    return read(tmp_path_factory.mktemp("mixed")).system


@functools.cache
def simulated():
    """Year by year, in NumPy. For m = 3, the depth to the power -1/2 falls linearly."""
    random = np.random.default_rng(0)
    normal = functools.partial(random.standard_normal, SAMPLES)
    of_welds, of_plates = 0.4**0.5 * normal(), 0.6**0.5 * normal()
    new_stress = lambda i: (STRESS[i] + 0.2 * (of_welds + 0.6**0.5 * normal())).clip(0)
    stress, root = [new_stress(0), new_stress(1)], [np.exp(-0.25 * normal()) for _ in range(2)]
    rate = [np.exp(-0.9 + 0.4 * (of_plates + 0.4**0.5 * normal())) for _ in range(2)]
    bare_from = [random.uniform(0, 4, SAMPLES) for _ in range(2)]
    walls = [10, 11]
    weight, annual, failed = np.ones(SAMPLES), [], []
    for year in range(1, YEARS + 1):
        factors = np.array([1.3 if year >= 7 else 1, 1]) * (0.8 if year >= 9 else 1)
        root = [
            r - np.exp(-4.3) * (f * s) ** 3 * np.pi**1.5 / 2
            for r, f, s in zip(root, factors, stress, strict=True)
        ]
        left = [t - r * (year - b).clip(0) ** 0.9 for t, r, b in zip(walls, rate, bare_from, strict=True)]
        lost = np.array([root[0] <= 10**-0.5, left[0] <= 7, root[1] <= 10**-0.5, left[1] <= 7])
        missed = [~lost[2 * i] * np.exp(-(root[i].clip(0.1) ** -2) / 2) for i in range(2)]
        spare = 2.5 * (4 - lost.sum(0)) - 1
        load = stats.gumbel_r(*np.array([2, 0.7]) * (1.25 if year >= 9 else 1))
        annual.append(1.0 * (spare <= 3.5) if year == 10 else load.sf(spare))
        failed.append(lost)
        weight *= {4: missed[1], 5: stats.norm.pdf(8.6, left[0], 0.4), 10: load.pdf(3.5)}.get(year, 1)
        if year == 3:
            stress[0], root[0] = new_stress(0), np.exp(-0.25 * normal())
        if year == 6:
            root[1], bare_from[0] = np.exp(-0.25 * normal()), 6 + random.uniform(0, 4, SAMPLES)
            walls[0] = left[0]
        if year == 8:
            weight *= 1 - missed[0]
    return {
        "evidence": (weight.mean(), weight.std() / SAMPLES**0.5),
        "annual": weighted_mean(np.array(annual), weight),
        "cumulative": weighted_mean(1 - np.cumprod(1 - np.array(annual), axis=0), weight),
        "all_components": weighted_mean(np.swapaxes(failed, 0, 1), weight),
    }


@pytest.mark.parametrize("engine", ["hierarchical", pytest.param("weighting", marks=pytest.mark.long)])
@pytest.mark.filterwarnings("ignore:the weighting engine spent")
def test_against_plain_monte_carlo(system, engine, key):
    budget = 0.1 if engine == "weighting" else 1
    result = rel.assess(system, RECORD, key=key, engine=engine, smooth=True, target_cov=0.05, budget=budget)
    assert_agrees(result, simulated())


def test_what_cannot_follow_a_change_or_several_laws_says_so(system, key):
    with pytest.raises(rel.InputError, match="the stress changes, and a repaired component"):
        rel.assess(system, RECORD, key=key, engine="dbn")
    with pytest.raises(rel.InputError, match="measures 'thickness', which the law of 'w1' does not have"):
        rel.assess(system, [(5, "w1", "gauge", "measured", 9)], key=key)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('["p2", "p1"]', '["p2"]', "key deterioration: these components have no law: p1"),
        ('["p2", "p1"]', '["p2", "p3"]', "key deterioration.2.components: unknown component 'p3'"),
        (
            'value = "weld"',
            'value = "wel"',
            "deterioration.1.components: unknown label .* did you mean 'weld'",
        ),
        ('components = ["p2", "p1"]\n', "", "deterioration.2: each of several laws needs its components"),
        ('components = ["w1"]', 'components = ["p1"]', "key changes.1: .* the law of 'p1' has no stress"),
        ("from_year = 7", "from_year = 2031", "key changes.1.from_year: .* from 1 to 12"),
        ("stress_factor = 1.3", "stress_factor = 0", "key changes.1: .*stress_factor must be positive"),
        ("stress_factor = 1.3", "load_factor = 1.3", "the components of a change need a stress_factor"),
        (
            'renews = ["coating_life"]',
            'renews = ["paint"]',
            "repairs.coating.renews: unknown variable 'paint'",
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        read(tmp_path, CASE.replace(old, new))


def test_a_component_may_not_have_two_laws():
    plates = rel.Components(
        2, rel.WallLoss(), {"thickness": 9, "least_thickness": 7, "rate": rel.Exponential(mean=1)}
    )
    with pytest.raises(rel.InputError, match="more than one law: 1, 2"):
        rel.join_components([plates, plates])


CRACK = {"initial_depth": 0.5, "critical_depth": 20, "log_c": -29.0, "exponent": 3.2, "cycles_per_year": 2e6}
SUM = {"log10_k": 12.0, "exponent": 3, "knee_cycles": 1e7, "lower_exponent": 5, "cycles_per_year": 2e6}


@pytest.mark.parametrize(
    ("law", "given"),
    [
        (rel.Paris(), CRACK),
        (rel.NumericalParis(), CRACK | {"knee": 120, "lower_exponent": 5}),
        (rel.Miner(), SUM),
    ],
    ids=["paris", "two slopes", "miner"],
)
def test_a_change_holds_from_its_year_whenever_the_life_began(law, given):
    """Each stretch alone is the plain law. Its lives are compared, since they need no inverse."""
    v = {name: jnp.asarray(value, float) for name, value in (given | {"stress_range": 30.0}).items()}
    changed, harsher = v | {factor_name(8): jnp.asarray(1.5)}, v | {"stress_range": jnp.asarray(45.0)}
    changing = ChangingStress(law, (YearFactor(8),), 8)
    life, damage = jax.jit(changing.failure_age), jax.jit(changing.damage)
    assert life(changed | {LIFE_START: 7.0}) == pytest.approx(float(law.failure_age(harsher)), rel=1e-9)
    assert damage(changed | {LIFE_START: 2.0}, 5.0) == pytest.approx(float(law.damage(v, 5.0)), rel=1e-9)
    lives = [life(changed | {LIFE_START: start}) for start in (0.0, 2.0, 7.0)]
    assert law.failure_age(v) > lives[0] > lives[1] > lives[2]
    assert damage(changed | {LIFE_START: 0.0}, lives[0] * (1 - 1e-9)) == pytest.approx(
        float(law.critical(v)), rel=1e-4
    )


@pytest.mark.parametrize("law", [rel.Miner(), rel.NumericalParis()], ids=["miner", "cracks"])
def test_yearly_traffic_on_two_slopes_is_followed_year_by_year(law):
    """Alike slopes give a power law, which takes the other way: one clock that runs faster."""
    given = (
        SUM | {"stress_range": 60.0}
        if isinstance(law, rel.Miner)
        else CRACK | {"stress_range": 30.0, "knee": 150}
    )
    factors = YearFactor(3, yearly=True), YearFactor(5, "cycles", True)
    v = (
        given
        | {"lower_exponent": given["exponent"], LIFE_START: 1}
        | {factor_name(*one): 1.03 for one in factors}
    )
    v = {name: jnp.asarray(value, float) for name, value in v.items()}
    one_slope = {name: value for name, value in v.items() if "knee" not in name}
    changing = ChangingStress(law, factors, 40)
    both = jax.jit(lambda v: (changing.failure_age(v), changing.damage(changing.prepared(v), 2.1)))
    np.testing.assert_allclose(both(v), both(one_slope), rtol=1e-6)
    assert 2.1 < both(v)[0] < law.failure_age(v)


def test_a_wall_fails_when_its_least_thickness_is_left_and_corrodes_on():
    law, v = (
        rel.WallLoss(),
        {"thickness": 12, "least_thickness": 8, "rate": 0.5, "coating_life": 3, "time_exponent": 0.5},
    )
    v = {name: jnp.asarray(value, float) for name, value in v.items()}
    assert law.failure_age(v) == pytest.approx(3 + 8**2)
    assert [law.damage(v, jnp.asarray(age)) for age in (2.0, 7.0, 103.0, 1e4)] == pytest.approx([0, 1, 5, 12])
    assert law.failure_age(v | {"rate": jnp.asarray(-0.1)}) == np.inf
    assert law.failure_age(v | {"thickness": jnp.asarray(7.0)}) == 0
