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
    listed = {states[i]: random.uniform(0, 80) for i in random.choice(len(states), 14)}
    if rule == "product":
        listed |= {frozenset([m]): random.uniform(50, 101) for m in range(count)}
        listed[frozenset(active[:1])] = 0.0
    listed[frozenset()] = 100.0
    members = {str(m): [m] for m in range(count)}
    table = rel.CapacityTable(
        {tuple(state): value for state, value in listed.items()}, members=members, unlisted=rule
    )
    lost = np.array([[m in state for m in range(count)] for state in states])
    capacity = jax.vmap(lambda state: table.capacity(state, {}))(lost)
    np.testing.assert_allclose(
        capacity, [by_definition(listed, state, rule) for state in states], rtol=1e-5, atol=1e-30
    )
    assert jax.vmap(table.is_unlisted)(lost).tolist() == [state not in listed for state in states]


def test_a_table_that_cannot_be_is_refused():
    with pytest.raises(rel.InputError, match="needs every single loss, and lacks b"):
        rel.CapacityTable({(): 2, "a": 1}, members={"a": [1], "b": [2]}, unlisted="product")
    with pytest.raises(rel.InputError, match="did you mean 'product'"):
        rel.CapacityTable({(): 2}, members={"a": [1]}, unlisted="prodcut")
    with pytest.raises(rel.InputError, match="may have 2,000 members, not 2,001"):
        rel.CapacityTable({(): 2}, members={m: [m] for m in range(2001)})
