import itertools

import jax
import numpy as np
import pytest

import jaxrel as rel

LOST = np.array(list(itertools.product([False, True], repeat=4)))


def capacities(structure):
    return jax.vmap(lambda state: structure.capacity(state, {}))(LOST)


@pytest.mark.parametrize(
    ("kind", "counts", "needed"), [(rel.Series, (4,), 4), (rel.Parallel, (4,), 1), (rel.KOutOfN, (3, 4), 3)]
)
def test_counting_structures(kind, counts, needed):
    structure, intact = kind(*counts, capacity=7), (~LOST).sum(1)
    np.testing.assert_array_equal(capacities(structure), 7 * (intact >= needed))
    np.testing.assert_array_equal(structure.by_count(intact, 0.3), 7 * (intact >= needed))


def test_cut_sets_name_components_or_members():
    a, b, c, d = LOST.T
    plain = rel.CutSets([["a", "b"], ["b", "c"], ["d"]])
    np.testing.assert_array_equal(capacities(plain), ~(a & b | b & c | d))
    grouped = rel.CutSets([[3, 1]], members={1: ["x", "y"], 2: ["z"], 3: ["u"], 4: ["w"]})
    np.testing.assert_array_equal(capacities(grouped), ~(a & c))


def test_bars_that_depend_on_their_place_are_not_counted():
    strength = rel.Normal(mean=1, cov=0.1)
    for correlation in (rel.Field([0, 1, 2], length=1), rel.Groups("aab", 0.5)):
        assert rel.Daniels(3, strength=strength, correlation=correlation).by_count(2, 0.0) is None


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rel.KOutOfN(5, 4), "needed must be from 1 to 4"),
        (lambda: rel.Series(2, capacity=0), "must be positive"),
        (lambda: rel.CutSets(["ab"]), "cut 1 must be a list"),
        (lambda: rel.CutSets([["a"], []]), "cut 2 must be a list"),
        (lambda: rel.CutSets([["b"]], members={"a": [1]}), "unknown member 'b'"),
    ],
)
def test_bad_input_is_refused(make, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        make()
