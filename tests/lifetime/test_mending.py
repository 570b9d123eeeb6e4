"""What a repair renews when it has no name, and which cracks a repair can mend."""

import datetime

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.lifetime.model.checks import all_checked
from jaxrel.lifetime.model.record import renewed_variables
from jaxrel.lifetime.model.unrolled import unrolled
from tests.lifetime.oracle import weighted_mean

YEARS, CRITICAL, SAMPLES = 8, 4.0, 400_000
SPREAD = rel.Lognormal(mean=1, cov=0.2)


def growth(v, age):
    return v["initial_depth"] * jnp.exp(v["stress"] * age)


def one_crack(**repairs):
    variables = {
        "initial_depth": rel.Lognormal(log_mean=-0.7, log_std=0.5),
        "stress": rel.Lognormal(log_mean=-1.4, log_std=0.5),
        "critical_damage": CRITICAL,
    }
    methods = {
        "gauge": rel.Sizing(std=0.3),
        "eye": rel.Detection(rel.ExponentialCurve(scale=1)),
        "flooding": rel.Indicator(hits=0.9, false_calls=0.05),
    }
    cracks = rel.Components(["a"], growth, variables)
    return rel.System(cracks, rel.Series(1), years=YEARS, methods=methods, repairs=repairs)


def drawn():
    """Two initial depths, and two stresses."""
    normal = np.random.default_rng(0).standard_normal
    return np.exp(-0.7 + 0.5 * normal((2, SAMPLES))), np.exp(-1.4 + 0.5 * normal((2, SAMPLES)))


@pytest.mark.parametrize("name", [None, "gauge", "renewal"])
def test_only_a_renewal_forgets_the_stress(name, key):
    record = [(3, "a", "gauge", "measured", 2.5), (3, "a", name, "repaired")]
    system = one_crack(renewal=rel.Repair("all"))
    result = rel.assess(system, record, key=key, smooth=True, target_cov=0.2)
    depth, stress = drawn()
    year = np.arange(1, YEARS + 1)[:, None]
    before = (depth[0] * np.exp(stress[0] * year)).clip(max=CRITICAL)
    after = depth[1] * np.exp(stress[int(name == "renewal")] * (year - 3))
    weight = np.exp(-0.5 * ((before[2] - 2.5) / 0.3) ** 2)
    chance, error = weighted_mean(np.where(year > 3, after, before) >= CRITICAL, weight)
    ours = result.annual[-1]
    assert abs(ours.probability - chance[-1]) < 4 * np.hypot(ours.cov * ours.probability, error[-1])


def renewed(components, component=0, drawn_by_year=False):
    system = rel.System(components, rel.Series(len(components.names)), years=2)
    system = unrolled(system) if drawn_by_year else system
    marks = renewed_variables(system, None, component)
    return {name for name, afresh in zip(system.components.random, marks, strict=True) if afresh}


def test_each_law_has_its_own_initial_defect():
    paris = {"log_c": SPREAD, "exponent": 3, "stress_range": SPREAD, "cycles_per_year": 1}
    flaw = {"initial_depth": SPREAD, "initial_aspect": SPREAD}
    surface = rel.Components(["a"], rel.SurfaceCrack(), paris | flaw | {"thickness": 20})
    assert renewed(surface) == set(flaw)
    wall = rel.Components(["b"], rel.WallLoss(), {"thickness": SPREAD, "least_thickness": 0, "rate": SPREAD})
    assert renewed(wall) == set()
    both = rel.join_components([surface, wall])
    assert len(renewed(both, 0)) == 2  # its flaw
    assert renewed(both, 1) == set(both.random[2:])  # the normals that its law does not use
    gamma = {"mean_growth": SPREAD, "growth_cov": 1, "critical_damage": 9, "initial_damage": SPREAD}
    wear = rel.Components(1, rel.GammaProcess(), gamma)
    assert renewed(wear, drawn_by_year=True) == {"initial_damage", "normal of year 1", "normal of year 2"}


GRINDING = ["initial_depth"]
REPAIRS = {
    "grinding": rel.Repair(GRINDING),
    "shallow": rel.Repair(GRINDING, max_damage=1),
    "deep": rel.Repair(GRINDING, max_damage=CRITICAL),
    "welding": rel.Repair([*GRINDING, "stress"]),
}


@pytest.mark.parametrize(
    ("seen", "able"),
    [
        ([], "grinding shallow deep welding"),
        ([(3, "eye", "found")], "grinding shallow deep welding"),
        ([(3, "gauge", "measured", 2.0)], "grinding deep welding"),
        ([(3, "gauge", "measured", 2.1)], "deep welding"),
        ([(2, "gauge", "above", 2.1), (3, "flooding", "none"), (3, "eye", "found")], "deep welding"),
        ([(3, "gauge", "below", 3.0)], "grinding shallow deep welding"),
        ([(2, "gauge", "measured", 0.5), (3, "flooding", "found")], "deep welding"),
        ([(3, "flooding", "found"), (3, "gauge", "measured", 1.5)], "grinding deep welding"),
        ([(2, "gauge", "measured", 3.0), (2, "welding", "repaired")], "grinding shallow deep welding"),
        ([(3, "gauge", "measured", 3.0), (3, "welding", "repaired")], "grinding shallow deep welding"),
        ([(4, "gauge", "measured", 3.0)], "grinding shallow deep welding"),
    ],
)
def test_a_repair_must_be_able_to_mend_what_was_seen(seen, able):
    system = one_crack(**REPAIRS)
    for name in None, *REPAIRS:
        record = [(year, "a", *rest) for year, *rest in [*seen, (3, name, "repaired")]]
        if name is None or name in able.split():
            assert len(all_checked(system, record)) == len(record)
            continue
        with pytest.raises(rel.InputError, match=f"observation {len(record)}: '{name}' cannot mend 'a'"):
            all_checked(system, record)


def test_grinding_twice_in_a_year_mends_no_more():
    days = [("grinding", "repaired"), ("gauge", "measured", 3.0), ("grinding", "repaired")]
    record = [
        rel.Observation(3, "a", *row, date=datetime.date(2020, 5, day)) for day, row in enumerate(days, 1)
    ]
    with pytest.raises(rel.InputError, match="observation 3: 'grinding' cannot mend 'a': observation 2"):
        all_checked(one_crack(**REPAIRS), record)


def test_a_case_with_a_crack_ground_through_opens_and_is_refused_by_row(tmp_path, command):
    command("init", "weld", tmp_path)
    case, record = tmp_path / "case.toml", tmp_path / "record.csv"
    record.write_text(record.read_text().replace("2.0", "10.5"))
    assert len(rel.read_case(case).observations) == 3
    for action in "check", "run", "plan":
        code, _, error = command(action, case)
        assert code == 2 and "record.csv, line 4: 'grinding' cannot mend 'W1'" in error and "10.5" in error
    (tmp_path / "welds.csv").write_text("name,member,stress,reach\nW1,W1,7,11\n")
    limit = '[repairs.grinding]\nmax_damage = { column = "reach" }'
    case.write_text(case.read_text().replace("[repairs.grinding]", limit))
    assert command("check", case)[0] == 0


OUTLIVED = rel.Capacity(lambda failed: 5.0 - 2 * failed.sum())


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "repair", "measured"),
    [
        ("gauge", "grinding", 0.8),
        ("gauge", "shallow", 0.8),
        ("eye", "grinding", 0.8),
        ("eye", "shallow", 0.8),
        ("flooding", "grinding", 0.8),
        ("eye", None, 0.8),
        ("eye", "grinding", 2.2),
    ],
)
def test_a_plan_leaves_what_its_repair_cannot_mend(method, repair, measured, key):
    """A crack that the structure may outlive is sized in year 1, and inspected in year 5."""
    given = one_crack(**REPAIRS)
    system = rel.System(
        given.components,
        OUTLIVED,
        rel.Gumbel(mode=0, scale=0.5),
        years=YEARS,
        methods=given.methods,
        repairs=given.repairs,
    )
    depth, (stress, _) = drawn()
    year = np.arange(1, YEARS + 1)[:, None]
    before = (depth[0] * np.exp(stress * year)).clip(max=CRITICAL)
    seen = before[4]
    mended = (
        {
            "gauge": stats.norm.sf(0.5, seen, 0.3) - (repair == "grinding") * stats.norm.sf(2, seen, 0.3),
            "eye": np.where(seen == CRITICAL, 1, 1 - np.exp(-seen)),
            "flooding": 0 * seen,
        }[method]
        * (measured <= CRITICAL / 2)
        * (seen <= (1 if repair == "shallow" else np.inf))
    )
    failed = mended * (depth[1] * np.exp(stress * 3) >= CRITICAL) + (1 - mended) * (before[-1] == CRITICAL)
    weight = stats.norm.pdf(measured, before[0], 0.3)
    weight *= stats.gumbel_r.cdf(np.where(before[0] == CRITICAL, 3, 5), 0, 0.5)
    chance, error = weighted_mean(stats.gumbel_r.sf([5, 3], 0, 0.5) @ [1 - failed, failed], weight)

    record = [(1, "a", "gauge", "measured", measured)]
    futures = rel.planning.futures(system, record, key=key, samples=2**13)
    prices = dict.fromkeys(["grinding", "shallow"], 1) if repair else 1
    costs = rel.planning.Costs(
        campaign=0, inspection=dict.fromkeys(given.methods, 0), repair=prices, failure=0
    )
    chances = np.array([[[name == method for name in costs.methods]]], float)
    schedule = rel.planning.Schedule([5], chances, threshold=0.5, repair=repair)
    cost = rel.planning.cost(futures, schedule, costs, key=key)
    ours = cost.annual[-1]
    assert abs(ours.probability - chance) < 4 * np.hypot(ours.cov * ours.probability, error)
    assert (cost.repairs > 0) == mended.any()
