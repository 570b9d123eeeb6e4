import jax.numpy as jnp
import pytest

import jaxrel as rel
from jaxrel.lifetime.engines import choice
from jaxrel.lifetime.engines.choice import choose_engine
from jaxrel.lifetime.model.checks import checked_observations
from jaxrel.lifetime.model.record import life_table, windows
from tests.lifetime.oracle import Frame


@pytest.fixture(scope="module")
def system():
    return Frame().system()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((-1, 1, "diver", "none"), "year -1 is outside the life"),
        ((13, 1, "diver", "none"), "year 13 is outside the life"),
        ((2.5, 1, "diver", "none"), "whole number"),
        ((2, 5, "diver", "none"), "unknown component '5'"),
        ((2, 1, "divers", "none"), "unknown method 'divers': did you mean 'diver'"),
        ((2, 1, "diver", "clear"), "unknown result 'clear'"),
        ((2, 1, None, "none"), "needs a method"),
        ((2, None, "diver", "none"), "needs a component"),
        ((2, 1, "alarm", "none"), "concerns the whole structure"),
        ((2, 1, None, "survived"), "concerns the whole structure"),
        ((2, None, None, "repaired"), "needs a component"),
        ((2, 1, "diver", "measured", 1.0), "cannot report 'measured'"),
        ((2, 1, "diver", "found", 1.0), "takes no value"),
        ((2, 1, "probe", "measured"), "needs a value"),
        ((2, 1, "probe", "measured", float("nan")), "finite"),
    ],
)
def test_a_bad_row_is_named(system, row, cause, key):
    with pytest.raises(rel.InputError, match=f"observation 2: .*{cause}"):
        rel.assess(system, [(1, 1, "diver", "none"), row], key=key)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"engine": "samplng"}, "did you mean 'sampling'"),
        ({"target_cov": 0}, "target_cov"),
        ({"budget": -1}, "budget"),
    ],
)
def test_a_bad_option_is_named(system, options, cause, key):
    with pytest.raises(rel.InputError, match=cause):
        rel.assess(system, key=key, **options)


def test_an_inspection_comes_before_that_years_repair(system):
    rows = [
        (5, 2, None, "repaired"),
        (5, 2, "diver", "found"),
        (6, 2, "diver", "none"),
        (5, 2, None, "repaired"),
    ]
    rows = checked_observations(system, rows)
    lives, life_of = life_table(system, rows)
    assert len(lives) == 5
    assert {row.result: life for row, life in zip(rows, life_of, strict=True) if row.method} == {
        "found": 1,
        "none": 4,
    }
    assert windows(12, rows, False, at_repairs=False) == [(1, 4, 1), (5, 5, 5), (6, 12, 6)]
    assert windows(12, rows, True, at_repairs=True) == [(1, 5, 12), (6, 12, 12)]


def test_an_engine_that_cannot_take_a_model_names_one_that_can(system, key):
    wearing = rel.System(
        system.components, rel.Capacity(lambda depth: 40 - depth.sum(), continuous=True), 10, years=5
    )
    with pytest.raises(rel.InputError, match=r"depends on how much damage.*Use the sampling engine"):
        rel.assess(wearing, key=key, engine="hierarchical")
    engine, reason = choose_engine("auto", wearing, [])
    assert engine.name == "sampling"
    assert "not hierarchical" in reason


def test_a_bad_model_is_named(system):
    rate = {"rate": rel.Lognormal(mean=1, cov=0.2), "critical_damage": 1}
    with pytest.raises(rel.InputError, match="unknown variable 'rat': did you mean 'rate'"):
        rel.Components(2, lambda v, age: v["rat"] * age, rate)
    with pytest.raises(rel.InputError, match="'a' is named twice"):
        rel.Components(["a", "a"], lambda v, age: v["rate"] * age, rate)
    with pytest.raises(rel.InputError, match=r"'rate' has shape \(3,\)"):
        rel.Components(2, lambda v, age: v["rate"] * age, rate | {"rate": jnp.ones(3)})
    with pytest.raises(rel.InputError, match="number of components must be from 1 to 5,000"):
        rel.Components(10**9, lambda v, age: v["rate"] * age, rate)
    with pytest.raises(rel.InputError, match="member 'a': unknown component '9'"):
        rel.System(system.components, rel.CapacityTable({(): 1}, members={"a": [9]}), years=5)
    with pytest.raises(rel.InputError, match="has 3 members, but 4 are given"):
        rel.System(system.components, rel.Daniels(3, strength=1), years=5)


def test_auto_takes_the_cheapest_engine(monkeypatch):
    def chosen(count, campaigns):
        rate = rel.Lognormal(mean=jnp.linspace(0.01, 0.02, count), cov=0.3)
        components = rel.Components(
            count, lambda v, age: v["rate"] * age, {"rate": rate, "critical_damage": 1}, {"rate": 0.3}
        )
        diver = rel.Detection(
            rel.ExponentialCurve(scale=1), quality=rel.Lognormal(mean=1, cov=0.2) if campaigns else None
        )
        system = rel.System(
            components, rel.Series(count), years=500 if campaigns else 30, methods={"diver": diver}
        )
        rows = checked_observations(system, [(year + 1, 1, "diver", "none") for year in range(campaigns)])
        return choose_engine("auto", system, rows, smooth=True)

    assert chosen(3000, 0)[0].name == "hierarchical"
    assert chosen(2, 30)[0].name == "hierarchical"
    cheap = choice.ENGINES[1]._replace(cost=lambda *question: 1)
    monkeypatch.setattr(choice, "ENGINES", [choice.ENGINES[0], cheap])
    engine, reason = chosen(2, 30)
    assert engine.name == "sampling" and "not hierarchical: it would take about" in reason
