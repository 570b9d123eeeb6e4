"""The value of inspections and of monitoring, and adaptive policies, against plain simulation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import planning
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.policies.structure import failure_table, mean_of
from tests.planning import exact
from tests.planning.exact import play, seen_by_eye, simulated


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


@pytest.mark.long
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
        m: play(simulated(200_000), functools.partial(decide, midpoint=m)).mean() for m in worth.by_midpoint
    }
    assert worth.midpoint == min(means, key=means.get)
    assert abs(worth.value - (exact.every_plan()[0, 0] - means[worth.midpoint])) < 2.5 * (
        worth.upper - worth.value
    )


@pytest.mark.long
def test_an_adaptive_policy_matches_the_best_schedule_and_an_outside_simulator_agrees(key, tmp_path):
    found = planning.adaptive_plan(exact.system(), exact.costs(["eye"]), key=key, episodes=100_000)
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
    table = failure_table(drawn, Inspector(drawn, exact.costs()))
    failed = np.zeros(16)
    failed[[3, 11]] = 0.2, 0.5
    by_state = load.sf(22 - np.array([0, weights[3], weights[11], weights[3] + weights[11]]))
    assert mean_of(system, table, jnp.asarray(failed)) == pytest.approx(by_state @ [0.4, 0.1, 0.4, 0.1])
