import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.structures.limit_analysis import LimitAnalysis

capacities = eqx.filter_jit(lambda frame, states: jax.vmap(lambda state: frame.capacity(state, {}))(states))


def portal(r, h, v, metre=1.0, **options):
    """The frame of Straub and Der Kiureghian (2010), with plastic moments r at its five hinges."""
    places = np.array([(0, 0), (0, 5), (5, 5), (10, 5), (10, 0)]) * metre
    return {
        "nodes": dict(enumerate(places)),
        "bars": {i: rel.Bar(i, i + 1, moment=(r[i] * metre, r[i + 1] * metre)) for i in range(4)},
        "supports": {0: "fixed", 4: "fixed"},
        "load": {1: (h, 0), 2: (0, -v)},
        "members": {0: ["left"]},
    } | options


def hanger(count, **options):
    """Vertical ties of strength 1, 2, ... under one node."""
    return {
        "nodes": {"top": (0, 1), "hook": (0, 0)},
        "bars": {i: rel.Bar("top", "hook", tension=i + 1, compression=0.5) for i in range(count)},
        "supports": {"top": "pinned"},
        "load": {"hook": (0, -1)},
    } | options


def test_the_portal_frame_collapses_by_the_weakest_of_its_three_mechanisms():
    rng, governing = np.random.default_rng(0), set()
    for _ in range(30):
        r, (h, v) = rng.uniform(120, 180, 5), rng.uniform(5, 100, 2)
        sway, beam = (r[0] + r[1] + r[3] + r[4]) / (5 * h), (r[1] + 2 * r[2] + r[3]) / (5 * v)
        mechanisms = [sway, beam, (r[0] + 2 * r[2] + 2 * r[3] + r[4]) / (5 * h + 5 * v)]
        governing.add(np.argmin(mechanisms))
        assert rel.Frame(**portal(r, h, v)).table[0] == pytest.approx(min(mechanisms), rel=1e-7)
    assert governing == {0, 1, 2}


def test_units_do_not_matter_and_a_lost_bar_carries_nothing():
    for newton, metre in ((1e6, 1e3), (1e-6, 1.0)):
        frame = rel.Frame(**portal([150 * newton] * 5, 0, 1, metre))
        # Without the left column the beam is a cantilever.
        np.testing.assert_allclose(capacities(frame, np.array([[False], [True]])) / newton, [120, 30])


def test_a_permanent_load_uses_up_capacity_and_may_be_too_much_alone():
    frame = rel.Frame(**hanger(2, permanent={"hook": (0, -1.5)}))
    np.testing.assert_allclose(frame.table, [1.5, 0.5, 0, 0])
    # A load that would relieve the frame does not save it.
    lifted = rel.Frame(**hanger(2, permanent={"hook": (0, -1.5)}, load={"hook": (0, 1)}))
    np.testing.assert_allclose(lifted.table, [2.5, 2, 0, 0])


def test_a_braced_bay_takes_the_worse_direction():
    frame = rel.Frame(
        nodes={"a": (0, 0), "b": (4, 0), "c": (0, 3), "d": (4, 3)},
        bars={name: rel.Bar(*name) for name in ("ac", "bd", "cd")}
        | {"ad": rel.Bar("a", "d", tension=100, compression=40), "bc": rel.Bar("b", "c", tension=60)},
        supports={"a": "pinned", "b": "pinned"},
        load=[{"c": (1, 0)}, {"c": (-1, 0)}],
        members={"ad": [1], "bc": [2]},
    )
    np.testing.assert_allclose(frame.table, 0.8 * np.array([100, 60, 40, 0]))


def test_axial_force_and_moment_interact_and_hogging_stretches_the_left_side():
    bars = {1: rel.Bar("foot", "head", moment=10, hogging=4, tension=100, compression=50)}
    column = lambda force: LimitAnalysis(
        {"foot": (0, 0), "head": (0, 2)}, bars, {"foot": "fixed"}, [{"head": force}], {}
    ).collapse_load()
    assert column((1, -5)) == pytest.approx(1 / (2 / 4 + 5 / 50))
    assert column((-1, 5)) == pytest.approx(1 / (2 / 10 + 5 / 100))
    assert column((0, 0, 1)) == pytest.approx(10)


def test_a_large_frame_solves_each_state_that_it_meets_once(precision, monkeypatch):
    frame, solved, solve = rel.Frame(**hanger(40)), [], LimitAnalysis.collapse_load
    monkeypatch.setattr(LimitAnalysis, "collapse_load", lambda *args: solved.append(1) or solve(*args))
    states = np.tile(np.random.default_rng(0).random((10, 40)) < 0.5, (2, 3, 1))
    for _ in range(2):
        found = jax.vmap(capacities, (None, 0))(frame, jnp.asarray(states))
        np.testing.assert_allclose(found, ~states @ np.arange(1, 41), rtol=1e-6)
    assert len(solved) == 10


def test_states_that_hold_a_known_collapse_need_no_solving():
    frame = rel.Frame(**hanger(12, permanent={"hook": (0, -70.5)}))
    states = np.random.default_rng(0).random((500, 12)) < 0.4
    np.testing.assert_allclose(capacities(frame, states), (~states @ np.arange(1, 13) - 70.5).clip(0))
    assert len(frame.solved.loads) < 200


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"load": {"hook": (1, 0)}}, "it is a mechanism"),
        ({"load": {"top": (0, 1)}}, "no force on a node that can move"),
        ({"load": {"hok": (0, 1)}}, "did you mean 'hook'"),
        ({"supports": {"top": "hinged"}}, "unknown support"),
        ({"bars": {1: rel.Bar("top", "hook", moment=1)}}, "never collapses"),
        ({"bars": {1: rel.Bar("top", "top", tension=1)}}, "has no length"),
        ({"bars": {1: rel.Bar("top", "hook", tension=-1)}}, "must not be negative"),
        ({"members": {"x": [1]}}, "unknown bar 'x'"),
        ({"bars": hanger(63)["bars"]}, "1 to 62 bars that can be lost"),
    ],
)
def test_bad_input_is_refused(change, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        rel.Frame(**hanger(2) | change)
