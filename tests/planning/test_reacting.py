"""Plans that react: their printed rules against plain Monte Carlo, and their bounds against enumeration."""

import functools
import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import planning
from jaxrel.planning import Alert, Rulebook, Step
from tests.planning.followed import Welds, least_cost, small_system

PRICES = {
    "campaign": 0,
    "inspection": {"ndt": 1},
    "repair": {"renewal": 50},
    "failure": 1000,
    "discount_rate": 0.05,
}
BOTH = PRICES | {
    "campaign": 2,
    "inspection": {"ndt": 1, "gauge": 2},
    "repair": {"grinding": 8, "renewal": 40},
}
THREE = {"a": ["a"], "b": ["b"], "c": ["c"]}
TURBINES = {f"T{number}": [f"T{number}a", f"T{number}b"] for number in range(4)}
SAMPLES = 400_000
CUTS = 0.003  # the share by which the cuts of a line may miss


def printed(plan):
    return json.loads(json.dumps(plan.to_dict()))


def assert_followed(welds, rules, cost, samples=SAMPLES):
    """The cost, and each asset's chance to fail, within four standard errors."""
    total, hazards = welds.follow(rules, samples)
    error = np.hypot(total.std() / samples**0.5, (cost.upper - cost.mean) / 2)
    assert abs(cost.mean - total.mean()) <= 4 * error + CUTS * total.mean()
    for number, hazard in enumerate(hazards.values()):
        band = cost.by_asset["cumulative"][number, -1] if welds.is_fleet else cost.cumulative[-1]
        fails = 1 - np.prod(1 - hazard)
        error = np.hypot((fails / samples) ** 0.5, band.cov * fails)
        assert abs(band.probability - fails) <= 4 * error + CUTS * fails
    return hazards


@functools.cache
def costly_repair():
    welds = Welds({"W": ["W"]}, PRICES)
    return welds, planning.plan(welds.system, welds.costs, key=jax.random.key(0))


@pytest.mark.long
def test_the_printed_rules_cost_what_is_printed_and_beat_every_schedule():
    """For this weld, a separate dynamic programme on fine tables gives 13.70, and 17.09 for a schedule."""
    welds, plan = costly_repair()
    assert_followed(welds, printed(plan), plan.cost, 2_000_000)
    assert plan.reacts and plan.cost.lower <= 1.02 * 13.70 and plan.lower_bound < 13.70
    fixed = plan.baselines["fixed"]
    assert abs(fixed.mean - 17.09) <= 2 * (fixed.upper - fixed.mean) + CUTS * 17.09
    assert [row.year for row in plan.inspections] == [
        step.year for step in plan.rules.if_nothing_is_found("W")
    ]


@pytest.mark.long
def test_a_plan_that_reacts_is_saved_and_opened_whole(tmp_path):
    plan = costly_repair()[1]
    plan.save(tmp_path / "plan.json")
    again = planning.Plan.load(tmp_path / "plan.json")
    assert again.rules == plan.rules and again.lower_bound == plan.lower_bound and again.reacts
    assert again.inspections == plan.inspections and "no plan can cost less" in repr(again)


def test_rules_with_sizes_two_repairs_and_an_alert_are_costed_as_they_are_followed(key):
    welds = Welds(THREE, BOTH, years=14, stress=85, share=0.7)
    steps = {
        1: Step(5, "ndt", False, (7, 2)),
        2: Step(5, "gauge", False, (6, 3, 4), edges=(2, 7)),
        3: Step(5, "grinding", True, (7, 4)),
        4: Step(5, "renewal", True, (None,)),
        5: Step(6, "gauge", False, (7, 8), edges=(3,)),
        6: Step(8, "ndt", False, (7, 8)),
        7: Step(10, "ndt", False, (None, 8)),
        8: Step(10, "grinding", True, (None, 9)),
        9: Step(11, "renewal", True, (None,)),
    }
    rules = Rulebook(steps, {"a": 1, "b": 1, "c": 7}, (Alert(("a", "b"), 1, {"c": 5}),))
    cost = planning.cost(planning.futures(welds.system, key=key), rules, welds.costs, key=key)
    assert_followed(welds, rules.to_dict(), cost)


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        (Step(3, "ntd", False, (None, None)), "step 1: .* unknown action 'ntd'"),
        (Step(31, "ndt", False, (None, None)), "step 1: its year must be from 0"),
        (Step(3, "ndt", False, (1, None)), "step 1: it must lead to steps with higher numbers"),
    ],
)
def test_rules_that_cannot_be_followed_are_refused(step, complaint, key):
    welds = Welds({"W": ["W"]}, PRICES)
    futures = planning.futures(welds.system, key=key, samples=1024)
    with pytest.raises(rel.InputError, match=complaint):
        planning.cost(futures, Rulebook({1: step}, {"W": 1}), welds.costs, key=key)


@pytest.mark.parametrize(
    ("count", "years", "log_mean", "campaign", "repair"),
    [(1, 8, -2.4, 0.2, 6), (1, 8, -2.9, 1, 2), (2, 5, -2.4, 1, 4)],
)
def test_the_least_cost_of_all_plans_lies_between_the_bound_and_the_plan(
    count, years, log_mean, campaign, repair, key
):
    prices = {"campaign": campaign, "failure": 100, "discount_rate": 0.05}
    least = least_cost(count, years, log_mean, inspection=0.3, repair=repair, **prices)
    costs = planning.Costs(inspection={"eye": 0.3}, repair={"renewal": repair}, **prices)
    plan = planning.plan(small_system(count, years, log_mean), costs, key=key)
    reach = 2 * (plan.cost.upper - plan.cost.mean) + CUTS * least
    assert 0.8 * least < plan.lower_bound <= least
    assert least - reach <= plan.cost.mean <= 1.02 * least + reach


@pytest.mark.long
def test_a_fleets_plan_keeps_the_target_and_the_limits_for_each_asset(key):
    prices = BOTH | {"campaign": 4, "visit": 1, "inspection": {"gauge": 1}, "failure": 300, "income": 10}
    welds = Welds(TURBINES, prices, years=14, stress=80, share=0.3, is_fleet=True)
    most, closed = 4e-3, [7]
    plan = planning.plan(
        welds.system,
        welds.costs,
        key=key,
        min_beta=stats.norm.isf(most),
        target_on="hazard",
        max_visits=3,
        closed_years=closed,
    )
    hazards = assert_followed(welds, printed(plan), plan.cost)
    assert plan.reacts and plan.cost.mean < plan.baselines["fixed"].mean
    assert max(map(max, hazards.values())) <= most + 4 * (most / SAMPLES) ** 0.5
    assert not plan.baselines["none"].keeps(plan.min_beta, "hazard")

    def years_of(number):
        step = plan.rules.steps[number]
        return {step.year}.union(*(years_of(then) for then in set(step.then) - {None}))

    first = plan.rules.first
    may_visit = [
        set().union(*(years_of(first[one]) for one in names if one in first)) for names in TURBINES.values()
    ]
    visits = np.bincount([year for years in may_visit for year in years], minlength=15)
    assert visits.max() <= 3 and not visits[closed].any()

    # Its income, less all that the plan costs, is what serving to the end is worth.
    stands = np.cumprod([1 - hazard for hazard in hazards.values()], 1)
    income = 10 * np.sum(stands / 1.05 ** np.arange(1, 15))
    assert sum(own.values[-1] for own in plan.extension.values()) == pytest.approx(
        income - float(plan.cost.mean), rel=0.003
    )


@pytest.mark.long
def test_a_deep_open_crack_is_renewed_at_once_and_not_ground(key):
    welds = Welds({"W": ["W"]}, BOTH, years=20)
    record = [(12, "W", "gauge", "measured", 12.0)]
    plan = planning.plan(welds.system, welds.costs, record, key=key)
    (action,) = plan.actions
    assert action[:2] == ("W", "renewal") and "Open finding of year 12: gauge measured 12" in action.reason
    # A new weld serves the last eight years, by the same rules.
    after = Rulebook.from_dict(printed(plan))
    steps = {number: step._replace(year=step.year - 12) for number, step in after.steps.items()}
    total = Welds({"W": ["W"]}, BOTH, years=8).follow(after._replace(steps=steps).to_dict(), SAMPLES)[0]
    error = np.hypot(total.std() / SAMPLES**0.5, (plan.cost.upper - plan.cost.mean) / 2)
    assert abs(plan.cost.mean - total.mean()) <= 4 * error + CUTS * total.mean()
