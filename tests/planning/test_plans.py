"""The search for a plan, against every plan of systems that are small enough to enumerate."""

import itertools
import json
import shutil

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import planning
from jaxrel.catalogue import paths
from jaxrel.planning.schedules.candidates import Draft
from jaxrel.planning.schedules.trials import Trials
from jaxrel.planning.simulation.outlook import thresholds_to_try
from jaxrel.planning.simulation.strata import resolved_futures
from tests.lifetime import test_mixed_and_changing as mixed
from tests.planning import exact
from tests.planning.weld import Weld


def near(cost, value):
    """Within four standard errors."""
    return abs(cost.mean - value) <= 2 * (cost.upper - cost.mean)


def agrees(band, expected):
    """Likewise, in every year."""
    return np.all(np.abs(band.probability - expected) <= 2 * (band.upper - band.probability))


def truth_of(plan):
    return exact.exact(plan.schedule.years.tolist(), plan.schedule.inspections)


def plan_with(**limits):
    return planning.plan(exact.system(), exact.costs(["eye"]), key=jax.random.key(0), **limits)


@pytest.fixture(scope="module")
def plan():
    return plan_with()


def test_the_search_finds_the_brute_force_optimum(plan):
    value, annual = truth_of(plan)
    assert value == pytest.approx(exact.every_plan()[:, 0].min())
    assert near(plan.cost, value) and agrees(plan.cost.annual, annual)
    for name, schedule in plan.baseline_schedules.items():
        assert near(plan.baselines[name], exact.exact(schedule.years.tolist(), schedule.inspections)[0]), name
    assert len(set(np.diff(plan.baseline_schedules["periodic"].years).tolist())) <= 1


def test_a_plan_is_saved_and_opened_whole(plan, tmp_path):
    plan.save(path := tmp_path / "plan.json")
    again = planning.Plan.load(path)
    assert again.inspections == plan.inspections and again.to_pandas().shape == (len(plan.inspections), 3)
    np.testing.assert_allclose(*(np.hstack([np.ravel(a) for a in jax.tree.leaves(p)]) for p in (again, plan)))
    assert again.rival == plan.rival and again.plot().encoded("png")
    with pytest.raises(rel.InputError, match="exists"):
        plan.save(path)
    path.write_text(json.dumps(plan.to_dict() | {"format": 2}))
    with pytest.raises(rel.InputError, match="format 2"):
        planning.Plan.load(path)


@pytest.mark.long
def test_closed_years_unreachable_components_and_full_campaigns(plan):
    closed = plan.schedule.years.tolist()
    restricted = plan_with(closed_years=closed, unreachable=[2])
    for schedule in restricted.schedule, *restricted.baseline_schedules.values():
        assert not np.isin(schedule.years, closed).any() and not schedule.inspections[:, 1].any()
    for limited in restricted, plan_with(max_inspections=1):
        for schedule in limited.schedule, *limited.baseline_schedules.values():
            assert np.all(schedule.inspections.sum((1, 2)) == 1)
        assert truth_of(plan)[0] < truth_of(limited)[0] < exact.every_plan()[0, 0]


@pytest.mark.long
def test_a_budget_is_kept(plan):
    budget = 0.7 * float(plan.cost.spending)
    tight = plan_with(budget=budget)
    assert plan_with(budget=0).inspections == []
    assert tight.cost.spending <= budget and truth_of(plan)[0] < truth_of(tight)[0] < exact.every_plan()[0, 0]


@pytest.mark.long
def test_a_target_is_kept_or_said_to_be_out_of_reach(plan):
    most = 0.8 * truth_of(plan)[1].max()
    safe = plan_with(min_beta=stats.norm.isf(most))
    assert truth_of(safe)[1].max() <= most and safe.baselines[safe.rival].keeps(safe.min_beta)
    assert not safe.baselines["none"].keeps(safe.min_beta) and "breaks the target" in repr(safe)
    with pytest.raises(rel.ReliabilityError, match=r"keeps the annual reliability index at 4.*in year"):
        plan_with(min_beta=4)


@pytest.mark.long
def test_one_weld_keeps_its_target_by_quadrature_with_the_best_of_all_plans(key):
    case, weld = rel.examples.load("weld"), Weld()
    found = planning.plan(
        case.system, case.costs, case.observations, key=key, min_beta=3.719, target_on="hazard"
    )
    value, hazard = weld.follow(found.schedule.years.tolist())
    assert hazard.max() <= 1e-4 and near(found.cost, value) and agrees(found.cost.hazard, hazard)
    # Any plan must begin by year 20, and one with more campaigns costs far more.
    plans = [
        years
        for count in (2, 3, 4)
        for years in itertools.combinations(range(18, 30), count)
        if years[0] <= 20
    ]
    costs = [cost for cost, hazard in map(weld.follow, plans) if hazard.max() <= 1e-4]
    assert value == min(costs)
    calendars = [range(first, 30, interval) for first in range(16, 21) for interval in range(1, 8)]
    # The planner can take only a calendar that keeps the target by more than its own error.
    clear = 1e-4 / (1 + 3 * np.median(found.cost.hazard.cov))
    costs = [
        cost for cost, hazard in (weld.follow(list(years)) for years in calendars) if hazard.max() <= clear
    ]
    value, hazard = weld.follow(found.baseline_schedules["periodic"].years.tolist())
    assert hazard.max() <= 1e-4 and value <= min(costs)


@pytest.mark.long
def test_a_hazard_of_one_in_a_million_is_resolved(key):
    case = rel.examples.load("weld")
    years = np.arange(2, 30, 2)
    resolved = resolved_futures(case.system, [], [key], None, 2**16)[0]
    cost = Trials(resolved, case.costs, key, lambda: None).cost(
        Draft(years - 1, np.ones((14, 1, 1)), (0.0,), None)
    )
    value, hazard = Weld(with_record=False).follow(years.tolist())
    assert near(cost, value) and agrees(cost.hazard, hazard)
    rare = (hazard > 3e-7) & (hazard < 3e-6)
    assert rare.any() and np.median(cost.hazard.cov[rare]) < 0.15


@pytest.mark.long
def test_several_laws_changes_and_a_record_of_the_whole_structure(tmp_path, key):
    """A gauge that always calls for a repair renews one plate for sure, which `assess` can follow too."""
    system = mixed.read(tmp_path).system
    record = [*mixed.INSPECTED[:2], (6, None, "cell", "measured", 3.5), (6, None, None, "survived")]
    costs = planning.Costs(
        campaign=0, inspection={"gauge": 0}, repair={"grinding": 1, "coating": 0}, failure=1
    )
    chances = np.array([[[0], [1], [0], [0]]], float)
    resolved = resolved_futures(system, record, [key], None, 2**13)[0]
    cost = Trials(resolved, costs, key, lambda: None).cost(Draft(np.array([1]), chances, (-99.0,), "coating"))
    repaired = [*record, (8, "p1", "coating", "repaired")]
    with pytest.warns(rel.AccuracyWarning):
        expected = rel.assess(
            system, repaired, key=key, smooth=True, engine="weighting", target_cov=1e-4, budget=0.1
        )
    for name in "annual", "hazard", "cumulative":
        ours, theirs = getattr(cost, name), jax.tree.map(lambda leaf: leaf[6:], getattr(expected, name))
        error = np.hypot(ours.cov, theirs.cov) * theirs.probability
        assert np.all(np.abs(ours.probability - theirs.probability) < 4 * error), name


class Ruler(rel.Method):
    """It reads a thousand times the damage, and has none of `Measurement`'s attributes."""

    def log_likelihood(self, condition, outcome):
        return jax.scipy.stats.norm.logpdf(outcome.value, 1000 * condition.damage, 100)

    def draw(self, key, condition):
        raise NotImplementedError

    def chance_to_report(self, condition, threshold):
        return jax.scipy.stats.norm.sf(threshold, 1000 * condition.damage, 100)


def test_a_users_own_measurement_gets_the_thresholds_of_a_built_in_one(key):
    system = exact.system()
    system = rel.System(
        system.components,
        system.structure,
        system.load,
        years=6,
        methods=system.methods | {"ruler": Ruler()},
        repairs=exact.REPAIRS,
    )
    costs = planning.Costs(inspection={"eye": 1, "gauge": 1, "ruler": 1}, **exact.PRICES)
    eye, gauge, ruler = thresholds_to_try(planning.futures(system, key=key, samples=1024), costs)
    assert list(eye) == [0] and 0 < np.median(gauge) < 1
    np.testing.assert_allclose(ruler, 1000 * gauge, rtol=1e-3)


@pytest.mark.parametrize(
    ("limits", "complaint"),
    [
        ({"target_on": "hazzard"}, "did you mean 'hazard'"),
        ({"closed_years": [2031]}, "closed year of the life must be from 1 to 6"),
        ({"unreachable": ["3"]}, "unreachable: unknown component '3'"),
        ({"unreachable": {"diver": ["1"]}}, "unknown method 'diver'"),
        ({"max_inspections": 0}, "max_inspections must be from 1"),
    ],
)
def test_bad_limits_are_named(limits, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        plan_with(**limits)


@pytest.mark.filterwarnings("error::jaxrel.AssumptionWarning")
@pytest.mark.parametrize(
    ("capacities", "members", "doubt"),
    [
        ({(): 6, "a": 3, "b": 4}, {"a": [1], "b": [2]}, "does not list; each was given the largest"),
        ({(): 6, "a": 3}, {"a": [1]}, "in no member.*: 2"),
    ],
)
def test_a_plan_says_what_it_assumes_of_the_structure(capacities, members, doubt, key):
    whole = exact.system()
    table = rel.CapacityTable(capacities, members=members)
    system = rel.System(
        whole.components, table, whole.load, years=whole.years, methods=whole.methods, repairs=exact.REPAIRS
    )
    with pytest.raises(rel.AssumptionWarning, match=doubt):
        planning.plan(system, exact.costs(), key=key)


def test_a_case_gives_its_limits_in_calendar_years_and_by_column(tmp_path):
    shutil.copytree(paths()["jacket"].parent, tmp_path, dirs_exist_ok=True)
    limits = (
        'closed_years = [2030, 27]\nunreachable = { column = "member", value = "M02" }\nmax_inspections = 9'
    )
    with open(tmp_path / "case.toml", "a") as file:
        file.write(f"\n[planning]\n{limits}\n")
    expected = {"max_inspections": 9, "closed_years": [25, 27], "unreachable": ["M02-a", "M02-b", "M02-c"]}
    assert rel.read_case(tmp_path / "case.toml").plan_limits == expected
