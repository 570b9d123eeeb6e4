import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.networks import Model

BIT, SAME = ["0", "1"], np.eye(2)


def part():
    model = Model(inputs="signal", outputs="copy")
    model.discrete("copy", BIT, [[0.9, 0.1], [0.1, 0.9]], "signal")
    return model


def test_parts_nest_and_nodes_come_in_any_order():
    twice = Model(inputs="signal", outputs="b_copy")
    first = twice.include(part(), "a_{}", {"signal": "signal"})
    twice.include(part(), "b_{}", {"signal": first["copy"]})
    model = Model()
    assert model.include(twice, "line_{}", {"signal": "source"}) == {"b_copy": "line_b_copy"}
    model.discrete("source", BIT, [1, 0])
    assert model.compile().posterior("line_b_copy")["1"] == pytest.approx(0.18)


def normal(model, name="x", **options):
    return model.continuous(name, rel.Normal(mean=0, std=1), **options)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m: [m.discrete("a", BIT, SAME, "b"), m.discrete("b", BIT, SAME, "a")], "cycle: a -> b -> a"),
        (lambda m: m.discrete("a", BIT, SAME, "a"), "cycle: a -> a"),
        (lambda m: m.discrete("a", BIT, SAME, "b"), "'a' has an unknown parent 'b'"),
        (lambda m: m.discrete("a", BIT, [0.5, 0.6]), "table of 'a' does not sum to one"),
        (lambda m: m.discrete("a", BIT, [1.5, -0.5]), "'a' holds a negative"),
        (lambda m: m.discrete("a", BIT, SAME), r"'a' must have shape \(2,\)"),
        (lambda m: m.discrete("a", ["0", "0"], [0.5, 0.5]), "'0' is given twice"),
        (lambda m: [normal(m), normal(m)], "'x' is declared twice"),
        (lambda m: m.discrete("a", BIT, SAME, normal(m)), "continuous parent 'x'"),
        (lambda m: m.discrete("a", BIT, lambda x: x, normal(m)), "'a'.*must give 2 probabilities"),
        (lambda m: m.limit_state("e", lambda x: x > 0, normal(m)), "'e'.*not true or false"),
        (lambda m: m.limit_state("e", lambda x, y: x - y, normal(m)), r"'e', with parents \['x'\]"),
        (lambda m: m.limit_state("e", lambda x: math.exp(x), normal(m)), "'e'.*cannot trace"),
        (lambda m: m.continuous("y", lambda x: x * jnp.ones(2), normal(m), bins=8), "'y'.*one number"),
        (lambda m: m.continuous("y", rel.Normal(mean=0, std=1), normal(m)), "needs a function"),
        (lambda m: normal(m, bins=[1, 0]), "edges of 'x' must be finite and rising"),
        (lambda m: m.include(part(), "a_{}"), "input 'signal' is not connected"),
        (lambda m: m.include(part(), "a_{}", {"sign": "x"}), "unknown input 'sign'"),
        (lambda m: m.include(part(), "a"), "needs one {}"),
        (lambda m: m.unroll(part(), range(3), {"signal": "x"}, {"signal": "cop"}), "unknown output 'cop'"),
        (lambda m: part().compile(), "input 'signal' is not connected"),
        (lambda m: None, "no nodes"),
    ],
)
def test_a_faulty_declaration_is_refused_by_name(declare, message):
    model = Model()
    with pytest.raises(rel.InputError, match=message):
        declare(model)
        model.compile()
