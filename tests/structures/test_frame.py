import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from benchmarks.jackets import jacket
from jaxrel.structures.bars import tube_strengths
from tests.structures.trusses import collapse_load, elastic_stresses, tower

capacities = eqx.filter_jit(lambda frame, states: jax.vmap(lambda state: frame.capacity(state, {}))(states))


def table(frame):
    count = len(frame.members)
    return capacities(frame, np.arange(2**count)[:, None] >> np.arange(count) & 1 == 1)


def intact(**arguments):
    frame = rel.Frame(**arguments)
    return frame.capacity(np.zeros(len(frame.members), bool), {})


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
    for _ in range(15):
        r, (h, v) = rng.uniform(120, 180, 5), rng.uniform(5, 100, 2)
        sway, beam = (r[0] + r[1] + r[3] + r[4]) / (5 * h), (r[1] + 2 * r[2] + r[3]) / (5 * v)
        mechanisms = [sway, beam, (r[0] + 2 * r[2] + 2 * r[3] + r[4]) / (5 * h + 5 * v)]
        governing.add(np.argmin(mechanisms))
        assert intact(**portal(r, h, v)) == pytest.approx(min(mechanisms), rel=1e-7)
    assert governing == {0, 1, 2}


def test_units_do_not_matter_and_a_lost_bar_carries_nothing():
    for newton, metre in ((1e6, 1e3), (1e-6, 1.0)):
        frame = rel.Frame(**portal([150 * newton] * 5, 0, 1, metre))
        # Without the left column the beam is a cantilever.
        np.testing.assert_allclose(capacities(frame, np.array([[False], [True]])) / newton, [120, 30])


def test_a_permanent_load_uses_up_capacity_and_may_be_too_much_alone():
    frame = rel.Frame(**hanger(2, permanent={"hook": (0, -1.5)}))
    np.testing.assert_allclose(table(frame), [1.5, 0.5, 0, 0])
    # A load that would relieve the frame does not save it.
    lifted = rel.Frame(**hanger(2, permanent={"hook": (0, -1.5)}, load={"hook": (0, 1)}))
    np.testing.assert_allclose(table(lifted), [2.5, 2, 0, 0])


def test_a_braced_bay_takes_the_worse_direction():
    frame = rel.Frame(
        nodes={"a": (0, 0), "b": (4, 0), "c": (0, 3), "d": (4, 3)},
        bars={name: rel.Bar(*name) for name in ("ac", "bd", "cd")}
        | {"ad": rel.Bar("a", "d", tension=100, compression=40), "bc": rel.Bar("b", "c", tension=60)},
        supports={"a": "pinned", "b": "pinned"},
        load=[{"c": (1, 0)}, {"c": (-1, 0)}],
        members={"ad": [1], "bc": [2]},
    )
    np.testing.assert_allclose(table(frame), 0.8 * np.array([100, 60, 40, 0]))


def test_axial_force_and_moment_interact_and_hogging_stretches_the_left_side():
    bars = {1: rel.Bar("foot", "head", moment=10, hogging=4, tension=100, compression=50)}
    nodes = {"foot": (0, 0), "head": (0, 2)}
    column = lambda force: intact(nodes=nodes, bars=bars, supports={"foot": "fixed"}, load={"head": force})
    assert column((1, -5)) == pytest.approx(1 / (2 / 4 + 5 / 50))
    assert column((-1, 5)) == pytest.approx(1 / (2 / 10 + 5 / 100))
    assert column((0, 0, 1)) == pytest.approx(10)


def test_a_large_frame_is_exact_under_the_users_own_vmap(precision):
    frame = rel.Frame(**hanger(70, permanent={"hook": (0, -1100.5)}))
    states = np.tile(np.random.default_rng(0).random((10, 70)) < 0.5, (2, 3, 1))
    found = jax.vmap(capacities, (None, 0))(frame, jnp.asarray(states))
    np.testing.assert_allclose(found, (~states @ np.arange(1, 71) - 1100.5).clip(0), rtol=1e-6)


@pytest.mark.parametrize("bays", [3, 36])  # for the simplex and the interior-point method
def test_a_space_truss_equals_an_independent_programme_and_its_mechanisms_bound_other_states(bays):
    truss = tower(bays, np.random.default_rng(bays))
    frame = rel.Frame(**truss)
    states = (
        np.random.default_rng(1).random((5, len(frame.members)))
        < np.linspace(0, 5 / len(frame.members), 5)[:, None]
    )
    expected = np.array([collapse_load(truss, state) for state in states])
    assert (expected > 0).sum() > 2
    np.testing.assert_allclose(
        [frame.capacity(state, {}) for state in states], expected, rtol=1e-5, atol=1e-6
    )
    bounds = frame.bounded_by(frame.model.mechanisms(states[2])).on_host(states)
    assert bounds[2] == pytest.approx(expected[2], rel=1e-5) and (bounds > expected * (1 - 1e-5)).all()


def test_both_methods_agree_on_a_jacket_of_tubes():
    frame = rel.Frame(**jacket(bays=2) | {"directions": [45]})
    state = np.isin(np.arange(32), [0, 1, 2, 3, 9])  # a whole X, with its node, and one more
    interior = float(frame.capacity(state, {}))
    frame.model._analysis.interior = None
    assert frame.model.mechanisms(state)[0].factor == pytest.approx(interior, rel=1e-5) and interior > 0


def test_a_bent_cantilever_in_space_fails_by_bending_and_torsion_together():
    nodes = {"wall": (0, 0, 0), "knee": (3, 0, 0), "tip": (3, 2, 0)}
    bars = {1: rel.Bar("wall", "knee", moment=12, torsion=10), 2: rel.Bar("knee", "tip", moment=50)}
    bent = lambda force: intact(nodes=nodes, bars=bars, supports={"wall": "fixed"}, load={"tip": force})
    assert bent((0, 0, -1)) == pytest.approx(1 / (3 / 12 + 2 / 10))
    assert bent((0, 1, 0)) == pytest.approx(12 / 3)


def strut(length, pieces=1, **tube):
    section = {"diameter": 0.8, "thickness": 0.02, "yield_strength": 355e6, "density": 0} | tube
    return {
        "nodes": {i: (0, 0, length * i / pieces) for i in range(pieces + 1)},
        "bars": {i: rel.Tube(i, i + 1, **section) for i in range(pieces)},
        "supports": {0: "fixed"},
    }


def test_a_tube_has_the_strengths_of_the_code():
    # By hand: A = 0.049009 m², Z = 0.012171 m³, r = 0.27586 m, and fy D / E t = 0.067619.
    slenderness = 0.8 * 20 / (np.pi * 0.27586) * (355 / 210e3) ** 0.5
    buckling = 0.049009 * 355e6 * (1 - 0.278 * slenderness**2)
    moment = 0.012171 * 355e6 * (1.13 - 2.58 * 0.067619)
    assert intact(**strut(20), load={1: (0, 0, 1)}) == pytest.approx(0.049009 * 355e6, rel=1e-4)
    assert intact(**strut(20), load={1: (1, 0, 0)}) == pytest.approx(moment / 20, rel=1e-4)
    # Nodes along a tube do not brace it.
    assert intact(**strut(20, 3, residual=1), load={3: (0, 0, -1)}) == pytest.approx(buckling, rel=1e-4)
    weight = 7850 * 9.80665 * 0.049009 * 20 / 2
    assert intact(**strut(20, residual=0.5, density=7850), load={1: (0, 0, -1)}) == pytest.approx(
        buckling / 2 - weight, rel=1e-4
    )
    layout = rel.Frame(**strut(20), load={1: (0, 0, -1)}).model.layout
    after = tube_strengths(layout.sections, layout.unbraced).residual[0]
    deflection = 20 * (3 * 355 / 210e3) ** 0.5
    assert after * deflection == pytest.approx(
        2 * moment * np.cos(np.pi / 2 * after / (0.049009 * 355e6)), rel=1e-3
    )


def test_tubes_have_a_scatter_and_a_pushover_sets_the_scale():
    frame = rel.Frame(**strut(20), load={1: (1, 0, 0)}, intact=7.0)
    assert frame.variables.marginals["capacity_factor"].std == pytest.approx(0.15)
    assert frame.capacity(np.zeros(1, bool), {"capacity_factor": 0.5}) == pytest.approx(3.5)
    assert rel.Frame(**hanger(2)).variables is None


def test_the_stress_factors_are_those_of_a_frame_without_the_bar():
    whole = jacket(bays=2) | {"directions": [0, 90]}
    factors = rel.Frame(**whole).stress_factors[0]
    stresses = [elastic_stresses(whole, lost) for lost in (None, next(iter(whole["members"])))]
    before, after = np.clip(stresses, stresses[0].mean() / 2, None)
    np.testing.assert_allclose(
        factors[1:], np.where(np.abs(after / before - 1) < 0.05, 1, after / before)[1:], rtol=1e-4
    )
    assert factors.max() > 1.5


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
        ({"nodes": {"top": (0, 1), "hook": (0, 0), "far": (0, 0, 1)}}, "'far' has 3 coordinates"),
        ({"directions": [90]}, "0 and 180"),
        ({"scatter": 15}, "such as 0.15"),
        (
            {"bars": {1: rel.Tube("top", "hook", diameter=0.1, thickness=2, yield_strength=3e8)}},
            "millimetres",
        ),
        (
            {"bars": {1: rel.Tube("top", "hook", diameter=0.1, thickness=0.01, yield_strength=355)}},
            "megapascals",
        ),
    ],
)
def test_bad_input_is_refused(change, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        rel.Frame(**hanger(2) | change)
