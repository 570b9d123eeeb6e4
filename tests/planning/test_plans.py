"""The search for a fixed schedule, against every plan of systems that are small enough to enumerate."""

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
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.thresholds import thresholds_to_try
from jaxrel.planning.schedules.candidates import Draft, Freedom
from tests.planning import exact
from tests.planning.exact import agrees, near
from tests.planning.weld import Weld


def truth_of(plan):
    return exact.exact(plan.schedule.years.tolist(), plan.schedule.inspections)


def plan_with(**limits):
    return planning.plan(exact.system(), exact.costs(["eye"]), key=jax.random.key(0), fixed=True, **limits)


@pytest.fixture(scope="module")
def plan():
    return plan_with()


def test_the_search_finds_the_brute_force_optimum(plan):
    value, annual = truth_of(plan)
    assert value == pytest.approx(exact.every_plan()[:, 0].min())
    assert near(plan.cost, value) and agrees(plan.cost.annual, annual, 0.001)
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


def test_a_budget_is_kept(plan):
    budget = 0.7 * float(plan.cost.spending)
    tight = plan_with(budget=budget)
    assert plan_with(budget=0).inspections == []
    assert tight.cost.spending <= budget and truth_of(plan)[0] < truth_of(tight)[0] < exact.every_plan()[0, 0]


def test_a_target_is_kept_or_said_to_be_out_of_reach(plan):
    most = 0.8 * truth_of(plan)[1].max()
    safe = plan_with(min_beta=stats.norm.isf(most))
    assert truth_of(safe)[1].max() <= most and safe.baselines[safe.rival].keeps(safe.min_beta)
    assert not safe.baselines["none"].keeps(safe.min_beta) and "breaks the target" in repr(safe)
    with pytest.raises(rel.ReliabilityError, match=r"keeps the annual reliability index at 4 in years"):
        plan_with(min_beta=4)


@pytest.mark.long
def test_one_weld_keeps_its_target_by_quadrature_with_the_best_of_all_plans(key):
    case, weld = rel.examples.load("weld"), Weld()
    found = planning.plan(
        case.system, case.costs, case.observations, key=key, fixed=True, min_beta=3.719, target_on="hazard"
    )
    value, hazard = weld.follow(found.schedule.years.tolist())
    assert (
        hazard.max() <= 1e-4 and near(found.cost, value) and agrees(found.cost.hazard[4:], hazard[4:], 0.005)
    )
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


def test_the_target_is_kept_from_the_first_year_in_which_it_can_be(key):
    """No campaign can act before the end of year 4, and with none year 4 is past the target already."""
    idle = exact.exact([], np.zeros((0, 2, 1)))[1]
    system = exact.system()
    costs = planning.Costs(
        inspection={"eye": 40}, **exact.PRICES
    )  # so dear that only the target calls for it
    found = planning.plan(
        system,
        costs,
        key=key,
        fixed=True,
        min_beta=stats.norm.isf(1.6 * idle[2]),
        closed_years=[1, 2, 3],
        throw=False,
    )
    annual = truth_of(found)[1]
    assert 1.6 * idle[2] < idle[3] and annual[4:].max() <= 1.6 * idle[2]
    assert "in year 4: it is" in found.complaint and "before any campaign can act" in found.complaint


@pytest.mark.parametrize("seed", range(20))
def test_a_draft_is_completed_to_its_max_interval(seed):
    random = np.random.default_rng(seed)
    count, years = 6, 14
    interval = random.choice([3, 4, 7, np.inf], count)
    due = np.maximum(interval - 1 - random.integers(0, 2, count), 0)
    most = random.choice([3, count])
    freedom = Freedom(
        np.arange(years - 1), np.ones((count, 2), bool), most, years, interval, due, np.ones(count, int)
    )
    visits = np.sort(random.choice(years - 1, 2, replace=False))
    chances = np.zeros((2, count, 2))
    chances[[0, 1], random.integers(0, count, 2), 0] = 1
    completed = freedom.completed(Draft(visits, chances, (0.0, 0.0), None))
    assert completed.chances.sum((1, 2)).max() <= most and completed.chances[..., 0].sum() == 2
    for component in range(count):
        seen = completed.years[completed.chances[:, component].any(1)]
        assert np.all(np.append(seen, years - 1) <= np.append(due[component], seen + interval[component]))
    assert len(completed.years) <= 2 + (years if most < count else years // min(interval.min() - 1, years))


def test_a_plan_keeps_its_max_interval_and_beats_the_baselines_that_do():
    found = plan_with(max_interval=[np.inf, 2])
    for name in "periodic", "threshold", "due", None:
        schedule = found.baseline_schedules.get(name, found.schedule)
        seen = np.asarray(schedule.years)[np.asarray(schedule.inspections)[:, 1, 0] > 0]
        assert np.diff([0, *seen, exact.YEARS]).max() <= 2
        assert found.cost.mean <= found.baselines.get(name, found.cost).mean
    assert found.rival != "none" and found.complaint is None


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
    eye, gauge, ruler = thresholds_to_try(Inspector(planning.futures(system, key=key, samples=1024), costs))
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
        ({"max_interval": 0.5}, "max_interval must be at least one year"),
        ({"max_interval": [1, 2, 3]}, "one for each of the 2 components"),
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
        file.write(f"\n[planning]\n{limits}\nmax_interval = 5\n")
    expected = {"max_inspections": 9, "closed_years": [25, 27], "unreachable": ["M02-a", "M02-b", "M02-c"]}
    assert rel.read_case(tmp_path / "case.toml").plan_limits == expected | {"max_interval": 5}
