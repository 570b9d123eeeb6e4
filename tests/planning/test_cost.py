"""The cost of a schedule, against quadrature, plain simulation and the assessment."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, stats

import jaxrel as rel
from jaxrel import planning
from tests.lifetime import test_mixed_and_changing as mixed
from tests.planning import brute, exact, weld
from tests.planning.exact import agrees, near

YEARS = [2, 4]
CHANCES = np.array([[[0.6, 0.2], [0.3, 0.5]], [[1.0, 0.0], [0.0, 0.0]]])
WELD_COSTS = {"inspection": {"eddy": 5}, **weld.COSTS}


def test_the_cost_and_the_annual_probabilities(futures, key):
    cost = planning.cost(futures, planning.Schedule(YEARS, CHANCES, threshold=0.5), exact.costs(), key=key)
    value, annual = exact.exact(YEARS, CHANCES)
    assert near(cost, value) and cost.upper - cost.lower < 0.03 * value
    assert agrees(cost.annual[2:], annual[2:])
    np.testing.assert_allclose(cost.annual.probability, annual, rtol=0.02)
    assert float(cost.spending + cost.risk) == pytest.approx(float(cost.mean))


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.long) for n in range(3, 10))]
)
def test_small_random_structures_against_plain_simulation(seed, key):
    trial = brute.Trial.drawn(seed)
    drawn = planning.futures(trial.system(), trial.record, key=key, now=brute.NOW)
    cost = planning.cost(drawn, planning.Schedule(trial.times, trial.chances), trial.costs(), key=key)
    weight, repairs, risk, fails = trial.simulated()
    cumulative, error = brute.mean_and_error(fails.cumsum(0), weight)
    ours = cost.cumulative.probability
    assert np.all(np.abs(ours - cumulative) < np.hypot(2 * (cost.cumulative.upper - ours), 4 * error))
    both, error = brute.mean_and_error(repairs + risk, weight)
    assert abs(cost.repairs + cost.risk - both) < np.hypot(2 * (cost.upper - cost.mean), 4 * error)
    assert cost.upper - cost.mean < 0.1 * cost.mean


@pytest.mark.parametrize(("stress", "with_record"), [(4.0, False), (9.0, False), (7.0, True)])
def test_one_weld_at_any_times_in_float32(stress, with_record, key):
    times, chances = [17.3, 21.0, 24.5, 27.8], np.array([1, 0.8, 0.9, 1])
    with jax.enable_x64(False):
        drawn = planning.futures(weld.system(stress), weld.RECORD * with_record, key=key)
        cost = planning.cost(
            drawn, planning.Schedule(times, chances[:, None]), planning.Costs(**WELD_COSTS), key=key
        )
    value, hazard = weld.Weld(stress, with_record=with_record).follow(times, chances)
    ours = np.asarray(cost.hazard.probability)
    assert float(cost.mean) == pytest.approx(value, rel=0.005) and cost.mean.dtype == "float32"
    resolved = hazard > (1e-5 if with_record else 1e-8)
    assert resolved.sum() > 8 and (stress > 4 or hazard.max() < 1e-6)
    assert agrees(cost.hazard[resolved], hazard[resolved], 0.005)
    assert np.median(np.abs(ours / hazard - 1)[resolved]) < 0.02


@pytest.mark.parametrize("structure", ["table", "series"])
def test_every_figure_is_continuous_at_the_end_of_a_year(structure, key):
    trial = brute.Trial.drawn(0)._replace(structure=structure)
    drawn = planning.futures(trial.system(), key=key, samples=2**11)

    def figures(time):
        cost = planning.cost(drawn, planning.Schedule([time, 7], trial.chances[:2]), trial.costs(), key=key)
        return np.hstack(
            [cost.mean, cost.repairs, *(getattr(cost, name).probability for name in ("annual", "hazard"))]
        )

    for time in 5 - 1e-5, 5 + 1e-5:
        np.testing.assert_allclose(figures(time), figures(5), rtol=1e-3)
    assert np.abs(figures(5.5) / figures(5) - 1).max() > 10 * 1e-3


@pytest.mark.long
def test_a_welds_gradients_in_float32_and_nan_for_nonsense(key):
    """The output is the cost, with the last hazard of about 2e-8 priced to weigh as much."""
    given = {"times": np.array([6.4, 12.6, 17.7, 24.2]), "chances": np.array([0.9, 0.8, 0.9, 0.95])}
    given |= {"stress": np.array(4.0), "median": np.array(0.45), "cycles": np.array(5e6)}

    def truth(times, chances, **system):
        value, hazard = weld.Weld(with_record=False, **system).follow(times.tolist(), chances)
        return value + 1e10 * hazard[-1]

    with jax.enable_x64(False):
        drawn = planning.futures(weld.system(4.0), key=key)

        @jax.jit
        @jax.value_and_grad
        def ours(p):
            schedule = planning.Schedule(p["times"], p["chances"][:, None])
            system = weld.system(p["stress"], p["median"], p["cycles"])
            cost = planning.cost(drawn, schedule, planning.Costs(**WELD_COSTS), key=key, system=system)
            return cost.mean + 1e10 * cost.hazard.probability[-1]

        value, slopes = ours(given)
        for nonsense in (
            {"times": given["times"][::-1]},
            {"times": given["times"] + 6},
            {"chances": given["chances"] + 0.5},
        ):
            assert np.isnan(ours(given | nonsense)[0])
    assert float(value) == pytest.approx(truth(**given), rel=0.02)
    for name, at in given.items():
        for place in np.ndindex(at.shape):
            moved = at.copy()
            moved[place] *= 1 + 1e-5
            wanted = (truth(**given | {name: moved}) - truth(**given)) / (1e-5 * at[place])
            assert float(slopes[name][place]) == pytest.approx(wanted, rel=0.05), (name, place)


def test_a_sized_crack_keeps_its_reading_when_the_stress_changes(key):
    drawn = planning.futures(weld.system(), weld.RECORD, key=key)
    schedule, costs = planning.Schedule([22], np.ones((1, 1))), planning.Costs(**WELD_COSTS)
    ours = [planning.cost(drawn, schedule, costs, key=key, system=weld.system(s)).mean for s in (6.9, 7.1)]
    theirs = [weld.Weld(stress).follow([22])[0] for stress in (6.9, 7.1)]
    assert float(ours[1] - ours[0]) == pytest.approx(theirs[1] - theirs[0], rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["schedule", "rule"])
def test_gradients_agree_with_differences_of_the_exact_cost(kind):
    """A rule that reads nothing is the schedule, but it is simulated, and its gradient comes from scores."""
    given = {"chances": 0.1 + 0.6 * CHANCES} | exact.DEFAULTS
    fixed = {"log_mean": given.pop("log_mean")} if kind == "rule" else {}

    @eqx.filter_jit
    @jax.grad
    def slopes(p, futures, key):
        p = p | fixed
        plan = planning.Schedule(YEARS, p["chances"], threshold=p["threshold"])
        if kind == "rule":
            plan = planning.Rule(YEARS, _in_turn, p["chances"], threshold=p["threshold"])
        cost = planning.cost(futures, plan, exact.costs(), key=key, system=exact.system(**p))
        return cost.mean + 100 * cost.annual.probability[-1]

    def truth(chances, **p):
        value, annual = exact.exact(YEARS, chances, **p)
        return value + 100 * annual[-1]

    keys = jax.random.split(jax.random.key(0), (8, 2))
    each = [
        slopes(jax.tree.map(jnp.asarray, given), planning.futures(exact.system(), key=first), second)
        for first, second in keys
    ]
    found = jax.tree.map(lambda *a: np.array(a), *each)
    for name, at in given.items():
        for place in np.ndindex(np.shape(at)):
            moved = np.array(at)
            moved[place] += 1e-6
            wanted = (truth(**given | {name: moved}) - truth(**given)) / 1e-6
            ours = found[name][:, *place]
            # The cuts of a line may miss by 0.2 %.
            assert abs(ours.mean() - wanted) < 4 * stats.sem(ours) + 0.002 * abs(wanted), (name, place)
            assert stats.sem(ours) < 0.03 * abs(wanted) + 0.1


def _in_turn(chances, findings):
    return chances[findings.number]


@pytest.mark.long
def test_a_rule_looks_at_the_neighbour_of_a_crack(futures, key):
    def rule(chance, findings):
        return jnp.where(findings.number == 0, jnp.array([1.0, 0.0]), chance * findings.found[0, 0])

    def decide(year, damage):
        nonlocal first
        looks = {2: np.array([[True], [False]]), 4: first & (random.random(damage.shape) < 0.7)}.get(
            year, False
        )
        looks = np.broadcast_to(looks, damage.shape)
        found = looks & (random.random(damage.shape) < exact.seen_by_eye(damage))
        first = found[0] if year == 2 else first
        return found, looks.any(0) + 0.4 * looks.sum(0)

    first, random = False, np.random.default_rng(3)
    outside = exact.play(exact.simulated(400_000), decide)
    costs = exact.costs(["eye"])
    cost = planning.cost(futures, planning.Rule(YEARS, rule, 0.7), costs, key=key)
    assert abs(cost.mean - outside.mean()) < np.hypot(2 * (cost.upper - cost.mean), 4 * stats.sem(outside))
    with pytest.raises(TypeError, match="no gradient in the campaigns' times"):
        jax.eval_shape(
            jax.grad(
                lambda years: planning.cost(futures, planning.Rule(years, rule, 0.7), costs, key=key).mean
            ),
            np.array([2.0, 4.0]),
        )


@pytest.mark.long
def test_doing_nothing_on_the_jacket_costs_the_assessments_risk(key):
    case = rel.examples.load("jacket")
    drawn = planning.futures(case.system, case.observations, key=key)
    cost = planning.cost(drawn, planning.Schedule([], np.zeros((0, 120))), case.costs, key=key)
    result = rel.assess(case.system, case.observations, key=key, smooth=True)
    risk = 500_000 * np.diff(result.cumulative.probability[19:]) @ 1.03 ** -np.arange(1.0, 11)
    assert abs(cost.mean - risk) < np.hypot(
        2 * (cost.upper - cost.mean), 4 * result.cumulative.cov[-1] * risk
    )
    assert cost.upper - cost.mean < 0.12 * risk


@pytest.mark.long
def test_several_laws_changes_and_a_record_of_the_whole_structure(tmp_path, key):
    """A gauge that always calls for a repair renews one plate for sure, which `assess` can follow too."""
    system = mixed.read(tmp_path).system
    record = [*mixed.RECORD[:2], (6, None, "cell", "measured", 3.5), (6, None, None, "survived")]
    costs = planning.Costs(
        campaign=0, inspection={"gauge": 0}, repair={"grinding": 1, "coating": 0}, failure=1
    )
    schedule = planning.Schedule([8], [[0, 1, 0, 0]], threshold=-99, repair="coating")
    cost = planning.cost(planning.futures(system, record, key=key), schedule, costs, key=key)
    repaired = [*record, (8, "p1", "coating", "repaired")]
    with pytest.warns(rel.AccuracyWarning):
        expected = rel.assess(
            system, repaired, key=key, smooth=True, engine="weighting", target_cov=1e-4, budget=0.1
        )
    for name in "annual", "hazard", "cumulative":
        ours, theirs = getattr(cost, name), jax.tree.map(lambda leaf: leaf[6:], getattr(expected, name))
        error = np.hypot(2 * (ours.upper - ours.probability), 4 * theirs.cov * theirs.probability)
        assert np.all(np.abs(ours.probability - theirs.probability) < error), name


@pytest.mark.long
def test_a_random_process_under_a_continuous_capacity(key):
    """Renewed for sure in year 2, so the cost is that of two independent gamma processes, by simulation."""
    wear = rel.Components(1, rel.GammaProcess(), {"mean_growth": 1, "growth_cov": 0.5, "critical_damage": 50})
    structure = rel.Capacity(lambda damage: 6 - damage[0], continuous=True)
    system = rel.System(
        wear, structure, rel.Gumbel(mode=1, scale=0.7), years=4, methods={"gauge": rel.Sizing(std=0.1)}
    )
    costs = planning.Costs(campaign=0.01, inspection={"gauge": 0}, repair=0, failure=1)
    drawn = planning.futures(system, key=key, samples=2**13)
    steps = np.random.default_rng(0).gamma(4, 0.25, (10**6, 4))
    risk = lambda damage: 1 - stats.gumbel_r.cdf(6 - damage, 1, 0.7).prod(1).mean()
    for chance, damage in enumerate([steps.cumsum(1), steps.reshape(-1, 2, 2).cumsum(2).reshape(-1, 4)]):
        cost = planning.cost(drawn, planning.Schedule([2], [[chance]], threshold=-1), costs, key=key)
        assert near(cost, risk(damage) + cost.campaigns)
    best = planning.plan(system, costs, key=key, fixed=True)
    assert best.schedule.years.tolist() == [1, 2, 3] and best.cost.upper < cost.lower


def test_the_rotor_of_the_faas_advisory_circular_lands_in_its_bands(key):
    """AC 33.14-1 (2001), appendix 1: a titanium ring with hard alpha flaws, for 20 years of 1,000 cycles.

    The curves are points of its figures A3-7 and A5-4, as read by Marinopoulos for the package damocles.
    """
    areas = 102.9, 316, 663, 1162, 1720, 2546, 3370, 3876, 7488, 18357  # square mils
    in_a_million_pounds = 5.79, 2.12, 0.898, 0.358, 0.155, 0.0579, 0.0325, 0.0279, 0.0186, 0.0104
    seen = 1718, 2679, 4409, 6756, 10280, 16593, 23172, 31830, 39205, 58430
    detected = 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1
    # The zones: the skins of the bore and the rim, and then those of the faces and the inside in 18 rings.
    skin, edges = 0.0005, np.linspace(0.3005, 0.4245, 19)
    ring = np.pi * np.diff(edges**2)
    volume = np.r_[
        0.1 * np.pi * (0.3005**2 - 0.3**2),
        0.1 * np.pi * (0.425**2 - 0.4245**2),
        2 * skin * ring,
        0.099 * ring,
    ]
    r = np.r_[0.3, 0.425, edges[:-1], edges[:-1]]
    spin = (
        4450
        * (6800 * np.pi / 30) ** 2
        / 1e6
        * 3.361
        / 8
        * (0.425**2 + 0.09 + (0.1275 / r) ** 2 - 2.083 / 3.361 * r**2)
    )
    stress = spin + 50 * 0.425**2 / (0.425**2 - 0.09) * (1 + 0.09 / r**2)
    at_surface = np.arange(38) < 20
    shapes = {"surface": np.pi / 2, "inside": np.pi}
    intensity = np.where(at_surface, 1.12, 1) * 2 / np.pi * stress * np.pi**0.5

    def depth(v, age):
        initial = jnp.sqrt(v["area"] / v["shape"]) * 25.4e-6
        root = initial**-0.935 - 0.935 * 9.25e-13 * v["intensity"] ** 3.87 * 1000 * age
        return root.clip(1e-3) ** (-1 / 0.935)

    flaw = rel.Exceedance(values=areas, rates=in_a_million_pounds, size=volume * 4450 * 2.2046 / 1e6)
    variables = {"area": flaw, "shape": np.where(at_surface, *shapes.values()), "intensity": intensity}
    zones = rel.Components(38, depth, variables | {"critical_damage": (64.5 / intensity) ** 2})
    # Ultrasound sees the area to which a crack has grown: a half circle at the surface, and a circle inside.
    radii = {name: np.sqrt(np.array(seen) / shape) * 25.4e-6 for name, shape in shapes.items()}
    methods = {
        name: rel.Detection(rel.TabulatedCurve(depths=radii[name], probabilities=detected)) for name in radii
    }
    system = rel.System(zones, rel.Series(38), years=20, methods=methods, repairs={"new": rel.Repair("all")})
    costs = planning.Costs(
        campaign=0, inspection=dict.fromkeys(methods, 0), repair={"new": 0}, failure=1 / 20_000
    )
    everywhere = np.stack([at_surface, ~at_surface], 1)[None]
    drawn = planning.futures(system, key=key)
    without, inspected = (
        planning.cost(drawn, planning.Schedule([10], n * everywhere), costs, key=key) for n in (0, 1)
    )
    assert without.lower > 1.27e-9 and without.upper < 1.93e-9
    assert inspected.lower > 8.36e-10 and inspected.upper < 1.53e-9 and inspected.mean < 0.95 * without.mean

    fatal = ((64.5 / intensity) ** -1.87 + 0.935 * 9.25e-13 * intensity**3.87 * 20_000) ** (-1 / 0.935)
    fatal_area = variables["shape"] * (fatal / 25.4e-6) ** 2
    curve = interpolate.make_interp_spline(np.log(areas), np.log(in_a_million_pounds), k=1)
    by_zone = np.asarray(flaw.size) * np.exp(curve(np.log(fatal_area)))
    assert near(without, by_zone.sum() / 20_000, 0.005)


def cost_of(futures, years, method, plan=lambda years: planning.Schedule(years, np.ones((1, 2)))):
    costs = planning.Costs(inspection={method: 1}, **exact.PRICES)
    return planning.cost(futures, plan(years), costs, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda f: planning.Schedule([3, 2], np.ones((2, 2))), "must rise"),
        (lambda f: planning.Schedule([2], np.full((1, 2, 2), 0.6)), "between 0 and 1"),
        (lambda f: exact.costs([]), "at least one method"),
        (
            lambda f: planning.Costs(campaign=-1, inspection={"eye": 1}, repair=1, failure=1),
            "not be negative",
        ),
        (
            lambda f: planning.Costs(campaign=1, inspection={"eye": 1}, repair=1, failure=1, discount_rate=2),
            "0.02",
        ),
        (lambda f: cost_of(f, [6.1], "eye"), "from 0, which is now, to 6"),
        (lambda f: cost_of(f, [np.nan], "eye"), "from 0, which is now, to 6"),
        (lambda f: cost_of(f, [2], "eyes"), "did you mean 'eye'"),
        (lambda f: cost_of(f, [2], "alarm"), "monitoring_value"),
        (
            lambda f: cost_of(f, [2], "eye", lambda years: planning.Rule(years, lambda *_: jnp.ones(3))),
            "for 2 components",
        ),
        (
            lambda f: planning.futures(exact.system(), [(6, 1, "eye", "none")], key=jax.random.key(0)),
            "nothing is left",
        ),
        (lambda f: rel.Exceedance(values=[1, 2], rates=[1, 3]), "must fall"),
    ],
)
def test_bad_input_is_named(futures, call, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        call(futures)
