"""Capacity tables beside their rules written out over sets."""

import itertools
import math

import jax
import numpy as np
import pytest

import jaxrel as rel


def by_definition(listed, lost, rule):
    if lost in listed:
        return listed[lost]
    if rule == "bound":
        return max((capacity for state, capacity in listed.items() if state >= lost), default=0)
    intact = listed[frozenset()]
    return min(
        capacity * math.prod(listed[frozenset([m])] / intact for m in lost - state)
        for state, capacity in listed.items()
        if state <= lost
    )


@pytest.mark.parametrize("rule", ["bound", "product"])
@pytest.mark.parametrize("count", [7, 40])  # every state is tabulated, and none is
@pytest.mark.parametrize("seed", range(3))
def test_every_state_follows_the_rule(rule, count, seed):
    random = np.random.default_rng(seed)
    active = random.choice(count, 7, replace=False).tolist()
    states = [frozenset(s) for size in range(8) for s in itertools.combinations(active, size)]
    # Each loss takes 5 off, and the noise lets some capacities rise.
    listed = {states[i]: 90 - 5 * len(states[i]) + random.uniform(0, 9) for i in random.choice(128, 40)}
    if rule == "product":
        listed |= {frozenset([m]): random.uniform(85, 104) for m in range(count)}
        listed = {state: 0.0 if active[0] in state else value for state, value in listed.items()}
    listed[frozenset()] = 100.0
    listed[frozenset(active[1:2])] = 103.0
    members = {str(m): [m] for m in range(count)}
    table = rel.CapacityTable(
        {tuple(state): value for state, value in listed.items()}, members=members, unlisted=rule
    )
    given = listed
    listed = {state: min(given[fewer] for fewer in given if fewer <= state) for state in given}
    assert listed != given
    lost = np.array([[m in state for m in range(count)] for state in states])
    capacity = jax.vmap(lambda state: table.capacity(state, {}))(lost)
    np.testing.assert_allclose(
        capacity, [by_definition(listed, state, rule) for state in states], rtol=1e-5, atol=1e-30
    )
    assert jax.vmap(table.is_unlisted)(lost).tolist() == [state not in listed for state in states]


@pytest.mark.parametrize("count", [4, 40])
def test_a_capacity_that_rises_with_damage_is_refused(count):
    members = {f"M{m}": [m] for m in range(count)}
    with pytest.raises(rel.InputError, match="380 with M2 lost, but 100 when intact"):
        rel.CapacityTable({(): 100, "M2": 380}, members=members)
    with pytest.raises(rel.InputError, match=r"60 with M0 \+ M1 \+ M2 \+ M3 lost, but 40 with only M1 \+ M3"):
        rel.CapacityTable({(): 100, ("M3", "M1"): 40, ("M0", "M1", "M2", "M3"): 60}, members=members)


def test_a_table_that_cannot_be_is_refused():
    with pytest.raises(rel.InputError, match="needs every single loss, and lacks b"):
        rel.CapacityTable({(): 2, "a": 1}, members={"a": [1], "b": [2]}, unlisted="product")
    with pytest.raises(rel.InputError, match="did you mean 'product'"):
        rel.CapacityTable({(): 2}, members={"a": [1]}, unlisted="prodcut")
    with pytest.raises(rel.InputError, match="may have 2,000 members, not 2,001"):
        rel.CapacityTable({(): 2}, members={m: [m] for m in range(2001)})


@pytest.mark.parametrize("count", [12, 40])
@pytest.mark.parametrize("power", [0, 1.5])
def test_the_fitted_rule_learns_how_much_losses_add_up(count, power):
    ratio = np.linspace(0.88, 0.95, count)
    true = lambda state: 100 * ratio[min(state)] * ratio[sorted(state)[1:]].prod() ** power
    pairs = list(itertools.combinations(range(11), 2))
    listed = {(): 100} | {state: true(state) for state in [*((m,) for m in range(11)), *pairs[:-1]]}
    table = rel.CapacityTable(listed, members={m: [m] for m in range(count)}, unlisted="fitted")
    capacity = lambda *state: float(table.capacity(np.isin(np.arange(count), state), {}))
    assert capacity(*pairs[-1]) == pytest.approx(true(pairs[-1]), rel=0.01) and table.error_of_rule < 0.1
    assert capacity(11) == pytest.approx(88)
