"""The planner against the exact cost of a system that is small enough to enumerate."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import planning
from jaxrel.planning.policies.structure import failure_table, mean_of
from jaxrel.planning.simulation.simulator import Simulator
from tests.planning import exact

YEARS = [2, 4]
CHANCES = np.array([[[0.6, 0.2], [0.3, 0.5]], [[1.0, 0.0], [0.0, 0.0]]])


def near(cost, value):
    """Within four standard errors."""
    return abs(cost.mean - value) <= 2 * (cost.upper - cost.mean)


def test_the_cost_and_the_annual_probabilities(futures, key):
    schedule = planning.Schedule(YEARS, CHANCES, threshold=0.5)
    cost, (value, annual) = (
        planning.cost(futures, schedule, exact.costs(), key=key),
        exact.exact(YEARS, CHANCES),
    )
    assert near(cost, value) and cost.upper - cost.lower < 0.05 * value
    assert (
        np.abs(cost.annual.probability - annual) <= 2 * (cost.annual.upper - cost.annual.probability)
    ).all()
    assert float(cost.spending + cost.risk) == pytest.approx(float(cost.mean))


@pytest.mark.long
def test_the_cost_given_a_record(key):
    drawn = planning.futures(exact.system(), [(2, 1, "eye", "none")], key=key)
    cost = planning.cost(drawn, planning.Schedule([3, 5], CHANCES, threshold=0.5), exact.costs(), key=key)
    assert drawn.now == 2 and near(cost, exact.exact([3, 5], CHANCES, seen_clear=2)[0])


def test_gradients_agree_with_differences_of_the_exact_cost(futures):
    def outputs(chances, p, part, key):
        schedule = planning.Schedule(YEARS, chances, threshold=p["threshold"])
        cost = planning.cost(part, schedule, exact.costs(), key=key, system=exact.system(**p))
        return cost.mean + 100 * cost.annual.probability[-1]

    def truth(chances=CHANCES, **p):
        value, annual = exact.exact(YEARS, chances, **p)
        return value + 100 * annual[-1]

    # Each run of the futures is independent, so their spread gives the error.
    slope = jax.jit(
        lambda run: jax.grad(outputs, (0, 1))(
            CHANCES, exact.DEFAULTS, one_run(futures, run), jax.random.key(run)
        )
    )
    found = jax.tree.map(lambda *a: np.array(a), *map(slope, range(16)))
    for place in np.ndindex(CHANCES.shape):
        step = np.zeros(CHANCES.shape)
        step[place] = 1e-5
        values, wanted = found[0][:, *place], (truth(CHANCES + step) - truth(CHANCES - step)) / 2e-5
        assert abs(values.mean() - wanted) < 4 * stats.sem(values), place
    for name, value in exact.DEFAULTS.items():
        values, wanted = (
            found[1][name],
            (truth(**{name: value + 1e-5}) - truth(**{name: value - 1e-5})) / 2e-5,
        )
        bias = 0.03 * abs(wanted) * (name == "log_mean")  # from smoothing the year of failure; see the manual
        assert abs(values.mean() - wanted) < 4 * stats.sem(values) + bias, name
        assert stats.sem(values) < 0.05 * abs(wanted), name


def one_run(futures, run):
    split = lambda leaf: jnp.asarray(leaf)[run].reshape(4, leaf.shape[1] // 4, *leaf.shape[2:])
    sample, weight, past = jax.tree.map(split, (futures.sample, futures.weight, futures.log_past))
    return planning.Futures(futures.model, sample, weight, past, futures.unseen, futures.now)


def simulated(count=1_000_000):
    """Rates of the lives in place, and of those that could follow."""
    z = np.random.default_rng(0).standard_normal((1 + 2 * exact.YEARS, count))
    logs = exact.LOG_STD * (exact.SHARE**0.5 * z[0] + (1 - exact.SHARE) ** 0.5 * z[1:])
    return np.exp(exact.DEFAULTS["log_mean"] + logs).reshape(exact.YEARS, 2, count)


def play(rates, decide):
    """Each sample's cost. `decide(year, damage)` gives what is renewed and what is spent."""
    chances = stats.gumbel_r.sf(list(exact.CAPACITIES.values()), 1, 0.7)
    rate, start, stands, total = rates[0], np.zeros(rates[0].shape), 1, 0
    for year in range(1, exact.YEARS + 1):
        damage = np.minimum(rate * (year - start), 1)
        chance, (renewed, spent) = chances[(damage[0] >= 1) + 2 * (damage[1] >= 1)], decide(year, damage)
        total = (
            total + stands * (200 * chance + (1 - chance) * (spent + 1.5 * np.sum(renewed, 0))) / 1.05**year
        )
        rate, start = np.where(renewed, rates[year % exact.YEARS], rate), np.where(renewed, year, start)
        stands = stands * (1 - chance)
    return total


def seen_by_eye(damage):
    return np.where(damage >= 1, 1, -np.expm1(-damage / 0.6))


def test_the_value_of_information(futures, key):
    ranked, rates = planning.value_of_information(futures, exact.costs(["eye"]), key=key, year=3), simulated()
    renewing = lambda *chosen: play(rates, lambda year, _: (np.array(chosen)[:, None] & (year == 3), 0))
    options = {chosen: renewing(*chosen) for chosen in itertools.product([False, True], repeat=2)}
    for candidate in ranked:
        i = int(candidate.component) - 1
        allowed = np.array([cost for chosen, cost in options.items() if chosen != (False, True) or i == 1])
        found = seen_by_eye(np.minimum(3 * rates[0, i], 1))
        value = allowed.mean(1).min() - sum((allowed @ part).min() for part in (found, 1 - found)) / len(
            found
        )
        assert abs(candidate.value - value) <= 2.5 * (candidate.upper - candidate.value) + 1e-9
        saving = (options[False, False] - options[i == 0, i == 1]) @ found / len(found)
        assert candidate.saving == pytest.approx(saving, rel=0.05)
    assert ranked[0].value >= ranked[1].value and ranked[0].value > 0


def test_the_value_of_monitoring(futures, key):
    worth = planning.monitoring_value(
        futures, exact.costs(["eye"]), "alarm", key=key, midpoints=[-1, 0.5, 1.5]
    )
    rng = np.random.default_rng(1)

    def decide(year, damage, midpoint):
        alarm = rng.random(damage.shape[1]) < 0.02 + 0.98 / (
            1 + np.exp(6 * (midpoint - np.sum(damage >= 1, 0)))
        )
        return alarm & (rng.random(damage.shape) < seen_by_eye(damage)), alarm * 1.8

    means = {
        m: play(simulated(400_000), functools.partial(decide, midpoint=m)).mean() for m in worth.by_midpoint
    }
    assert worth.midpoint == min(means, key=means.get)
    assert abs(worth.value - (exact.every_plan()[0, 0] - means[worth.midpoint])) < 2.5 * (
        worth.upper - worth.value
    )


@pytest.mark.long
def test_an_adaptive_policy_matches_the_best_schedule_and_an_outside_simulator_agrees(key, tmp_path):
    found = planning.adaptive_plan(
        exact.system(), exact.costs(["eye"]), key=key, samples=2**17, episodes=100_000
    )
    assert found.cost.lower < exact.every_plan()[:, 0].min()
    found.policy.save(tmp_path / "policy.json")
    policy, chain, count = planning.Policy.load(tmp_path / "policy.json"), found.chain, 100_000
    rng, act = np.random.default_rng(2), jax.vmap(lambda b, year: policy(b.marginal, b.ages, year), (0, None))
    beliefs = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), found.beliefs)
    inspected = np.asarray(act(beliefs, 0) > 0)

    def decide(year, damage):
        nonlocal beliefs, inspected
        seen = inspected & (rng.random(inspected.shape) < seen_by_eye(damage).T)
        beliefs = jax.vmap(chain.observe)(jax.vmap(chain.grow)(beliefs), inspected, seen)
        actions = np.asarray(act(beliefs, year))
        spent = np.any(inspected | (actions == 2), axis=1) + 0.4 * inspected.sum(1)
        beliefs, inspected = jax.vmap(chain.renew)(beliefs, actions == 2), actions == 1
        return actions.T == 2, spent

    outside = play(simulated(count), decide)
    assert abs(outside.mean() - found.cost.mean) < 4 * np.hypot(
        stats.sem(outside), (found.cost.upper - found.cost.mean) / 2
    )


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda f: planning.Schedule([3, 2], np.ones((2, 2))), "must rise"),
        (lambda f: planning.Schedule([2], np.full((1, 2, 2), 0.6)), "between 0 and 1"),
        (lambda f: planning.Schedule([2.5], np.ones((1, 2))), "whole numbers"),
        (lambda f: exact.costs([]), "at least one method"),
        (
            lambda f: planning.Costs(campaign=-1, inspection={"eye": 1}, repair=1, failure=1),
            "not be negative",
        ),
        (
            lambda f: planning.Costs(campaign=1, inspection={"eye": 1}, repair=1, failure=1, discount_rate=2),
            "0.02",
        ),
        (lambda f: cost_of(f, [7], "eye"), "from 1 to 6"),
        (lambda f: cost_of(f, [2], "eyes"), "did you mean 'eye'"),
        (lambda f: cost_of(f, [2], "alarm"), "monitoring_value"),
        (
            lambda f: planning.futures(exact.system(), [(6, 1, "eye", "none")], key=jax.random.key(0)),
            "nothing is left",
        ),
    ],
)
def test_bad_input_is_named(futures, call, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        call(futures)


def cost_of(futures, years, method):
    costs = planning.Costs(inspection={method: 1}, **exact.PRICES)
    return planning.cost(futures, planning.Schedule(years, np.ones((1, 2))), costs, key=jax.random.key(0))


@pytest.mark.long
def test_a_random_process_under_a_continuous_capacity(key):
    """Renewed for sure in year 2, so the cost is that of two independent gamma processes, by simulation."""
    wear = rel.Components(1, rel.GammaProcess(), {"mean_growth": 1, "growth_cov": 0.5, "critical_damage": 50})
    structure = rel.Capacity(lambda damage: 6 - damage[0], continuous=True)
    system = rel.System(
        wear, structure, rel.Gumbel(mode=1, scale=0.7), years=4, methods={"gauge": rel.Sizing(std=0.1)}
    )
    costs = planning.Costs(campaign=0, inspection={"gauge": 0}, repair=0, failure=1)
    drawn = planning.futures(system, key=key, samples=2**14)
    mean = lambda chance: planning.cost(
        drawn, planning.Schedule([2], chance.reshape(1, 1), threshold=-1), costs, key=key
    )
    steps = np.random.default_rng(0).gamma(4, 0.25, (10**6, 4))
    risk = lambda damage: 1 - stats.gumbel_r.cdf(6 - damage, 1, 0.7).prod(1).mean()
    left, renewed = risk(steps.cumsum(1)), risk(steps.reshape(-1, 2, 2).cumsum(2).reshape(-1, 4))
    assert near(mean(np.array(0.0)), left) and near(cost := mean(np.array(1.0)), renewed)
    assert (
        abs(jax.grad(lambda c: mean(c).mean)(jnp.array(0.5)) - (renewed - left))
        < 0.03 * left + cost.upper - cost.lower
    )


def test_a_policys_view_of_many_members_is_exact_for_two_losses(key):
    weights = np.linspace(1, 2, 16)
    cracks = rel.Components(16, exact._damage, {"rate": rel.Exponential(mean=0.1), "critical_damage": 1})
    load = stats.gumbel_r(10, 1)
    methods = exact.system().methods
    system = rel.System(
        cracks,
        lambda lost: 22 - lost @ weights,
        rel.Gumbel(mode=10, scale=1),
        years=3,
        methods=methods,
        repairs=exact.REPAIRS,
    )
    drawn = planning.futures(system, key=key, samples=64)
    table = failure_table(drawn, Simulator(drawn, exact.costs()))
    failed = np.zeros(16)
    failed[[3, 11]] = 0.2, 0.5
    by_state = load.sf(22 - np.array([0, weights[3], weights[11], weights[3] + weights[11]]))
    assert mean_of(system, table, jnp.asarray(failed)) == pytest.approx(by_state @ [0.4, 0.1, 0.4, 0.1])
