"""Large frames, scatter and load that moves, against plain Monte Carlo."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.lifetime.model.redistribution import Neighbours, cascade
from jaxrel.planning import Costs, Schedule, cost, futures

KEY = jax.random.key(0)
YEARS = 10
SAMPLES = 400_000
LOAD = stats.gumbel_r(4.0, 0.6)
MOVES = {"1": {"2": 1.8, "3": 1.3}, "2": {"1": 1.8}, "3": {"4": 1.6, "2": 1.2}, "4": {"3": 1.6}}
RECORD = [
    (4, "1", "look", "none"),
    (6, "2", "gauge", "measured", 4.0),
    (6, "2", "grinding", "repaired"),
    (6, "3", "look", "none"),
    (6, None, None, "survived"),
]


def cracks(count, log_stress=4.0):
    variables = {
        "initial_depth": rel.Lognormal(log_mean=-0.7, log_std=0.3),
        "stress_range": rel.Lognormal(log_mean=log_stress, log_std=0.25),
        "log_c": -29.0,
        "exponent": 3,
        "critical_depth": 20,
        "cycles_per_year": 5e5,
    }
    return rel.Components(count, rel.Paris(), variables, normal_correlation={"stress_range": 0.4})


def drawn(random, count, log_stress=4.0, samples=SAMPLES):
    """1 / sqrt(depth), which falls evenly with time, and its yearly fall."""
    normals = 0.4**0.5 * random.normal(size=(samples, 1)) + 0.6**0.5 * random.normal(size=(samples, count))
    fall = np.exp(-29.0) * 5e5 * np.pi**1.5 * np.exp(3 * (log_stress + 0.25 * normals)) / 2
    return random.lognormal(-0.7, 0.3, (samples, count)) ** -0.5, fall


def of_four(lost):
    return 12.0 - 2 * lost.sum(-1) - 3 * (lost[..., 0] & lost[..., 1]) - 2 * (lost[..., 2] & lost[..., 3])


def four(**options):
    methods = {"look": rel.Detection(rel.ExponentialCurve(scale=3.0)), "gauge": rel.Sizing(std=0.4)}
    repairs = {"grinding": rel.Repair(renews=["initial_depth"])}
    load = rel.Gumbel(mean=LOAD.mean(), std=LOAD.std())
    return rel.System(cracks(4), of_four, load, years=YEARS, methods=methods, repairs=repairs, **options)


@functools.cache
def with_moving_load(record):
    """Cracks grow under their true stress from one loss to the next. By year: the weights, and the losses."""
    random = np.random.default_rng(0)
    left, fall = drawn(random, 4)
    rises = np.array([[MOVES[a].get(b, 1) - 1 for b in "1234"] for a in "1234"])
    lost, weight, years = np.zeros(left.shape, bool), np.ones(SAMPLES), []
    for year in range(1, YEARS + 1):
        some, time = np.arange(SAMPLES), np.ones(SAMPLES)
        while len(some):
            pace = fall[some] * (1 + lost[some] @ rises) ** 3 * ~lost[some]
            waits = np.where(lost[some], np.inf, (left[some] - 20**-0.5) / pace.clip(1e-99))
            step = np.minimum(waits.min(1), time)
            left[some] -= pace * step[:, None]
            fails = step < time
            lost[some[fails], waits.argmin(1)[fails]] = True
            some, time = some[fails], (time - step)[fails]
        depth, state = left**-2, lost.copy()
        if record:
            weight = weight * (LOAD.cdf(of_four(lost)) if year <= 6 else 1)
            weight = weight * {4: np.exp(-depth[:, 0] / 3), 6: np.exp(-depth[:, 2] / 3)}.get(year, 1)
            if year == 6:
                weight = weight * stats.norm.pdf(4.0, depth[:, 1], 0.4)
                left[:, 1], lost[:, 1] = drawn(random, 1)[0][:, 0], False
        years.append(state)
    return weight, np.array(years)


def assert_agrees(band, values, weight, years=slice(None)):
    mean = values @ weight / weight.sum()
    error = np.sqrt(((values.T - mean.T).T ** 2) @ weight**2) / weight.sum()
    found = np.asarray(band.probability)
    assert (np.abs(found - mean) <= 3.5 * np.hypot(error, found * band.cov))[years].all(), (
        found,
        mean,
        error,
    )


@pytest.mark.long
@pytest.mark.parametrize("record", [False, True])
def test_load_that_moves_agrees_with_monte_carlo(record):
    weight, lost = with_moving_load(record)
    result = rel.assess(four(redistribution=MOVES), RECORD * record, key=KEY)
    still = rel.assess(four(), RECORD * record, key=KEY)
    after = slice(6 if record else 3, None)
    chance = LOAD.sf(of_four(lost)) * (np.arange(YEARS) >= 6 * record)[:, None]
    assert_agrees(result.annual, chance, weight, after)
    assert_agrees(result.cumulative, 1 - np.cumprod(1 - chance, 0), weight, after)
    assert_agrees(result.components["2"], lost[..., 1], weight, after)
    error = np.hypot(result.evidence.cov, stats.sem(weight) / weight.mean())
    assert float(result.evidence.probability) == pytest.approx(weight.mean(), rel=3.5 * error + 1e-6)
    assert result.annual.probability[-1] > 1.3 * still.annual.upper[-1] and result.target_met


def test_a_loss_speeds_up_its_neighbour_until_it_is_repaired():
    # The first life fails at 2 and is repaired at 4. Meanwhile the second ages 8 times as fast.
    rises = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0.0]])
    neighbours = Neighbours(rises, np.array([0, 1, 0]), np.array([0, 0, 4.0]), np.array([4, 99, 99.0]))
    ages = np.array([[2, 21, 50], [30, 21, 50.0]])[..., None] / np.array([1, 1.5, 2.5]) ** 3
    failure_age, extra = cascade(neighbours, ages, [4, 10])
    np.testing.assert_allclose(failure_age, [[2, 7, np.inf], [np.inf] * 3])
    np.testing.assert_allclose(extra[0, :, 1], [14, 0])


STRENGTHS = np.array([2.4, 2.6, 3.1, 3.3, 3.4, 3.5])[:, None] * [0.8, 1, 1, 1.2]


def stack(strengths=STRENGTHS):
    """Levels of four ties, one under another. No single loss shows the mechanisms of the stronger levels."""
    ties = {4 * i + k + 1: rel.Bar(i, i + 1, tension=strengths[i, k]) for i in range(6) for k in range(4)}
    nodes = {i: (0, 0, -i) for i in range(7)}
    frame = rel.Frame(nodes=nodes, bars=ties, supports={0: "pinned"}, load={6: (0, 0, -1)}, scatter=0.1)
    return rel.System(cracks(24), frame, rel.Gumbel(mean=LOAD.mean(), std=LOAD.std()), years=YEARS)


def of_stack(lost):
    return (~lost.reshape(*lost.shape[:-1], 6, 4) * STRENGTHS).sum(-1).min(-1)


@functools.cache
def stack_by_monte_carlo():
    random = np.random.default_rng(0)
    left, fall = drawn(random, 24, samples=SAMPLES // 2)
    spread = np.log(1.01) ** 0.5
    factor = random.lognormal(-(spread**2) / 2, spread, len(left))
    return np.array([factor * of_stack(left - fall * year <= 20**-0.5) for year in range(1, YEARS + 1)])


@pytest.mark.long
def test_a_large_frame_with_scatter_agrees_with_monte_carlo_and_has_its_gradient():
    capacity = stack_by_monte_carlo()

    def last(size):
        result = rel.assess(stack(size * STRENGTHS), key=KEY, target_cov=0.02)
        return result.annual.log_probability[-1], result

    slope, result = jax.grad(last, has_aux=True)(1.0)
    assert_agrees(result.annual, LOAD.sf(capacity), np.ones(capacity.shape[1]))
    expected = -(LOAD.pdf(capacity[-1]) * capacity[-1]).mean() / LOAD.sf(capacity[-1]).mean()
    assert float(slope) == pytest.approx(expected, rel=4 * 0.02)


@pytest.mark.long
def test_a_plan_allows_for_load_that_moves():
    _, lost = with_moving_load(False)
    with pytest.warns(rel.AssumptionWarning, match="cannot follow the load that moves"):
        drawn_futures = futures(four(redistribution=MOVES), key=KEY)
    costs = Costs(campaign=1, inspection={"look": 1}, repair={"grinding": 1}, failure=1.0)
    found = cost(drawn_futures, Schedule([5], np.zeros((1, 4))), costs, key=KEY)
    true = 1 - np.prod(LOAD.cdf(of_four(lost)), 0).mean()
    assert true < found.mean < 2 * true


def test_moving_load_is_refused_where_it_cannot_be_followed():
    with pytest.raises(rel.InputError, match="not under jit"):
        jax.jit(lambda key: rel.assess(four(redistribution=MOVES), key=key).annual.cov)(KEY)
    with pytest.raises(rel.InputError, match="unknown member '5'"):
        four(redistribution={"1": {"5": 2}})
    with pytest.raises(rel.InputError, match="only a frame of tubes"):
        four(redistribution=True)


@pytest.mark.long
def test_a_few_pushovers_bring_the_answer_near_the_truth():
    names = [str(i + 1) for i in range(24)]
    table = rel.CapacityTable(
        {(): of_stack(np.zeros(24, bool))}, members={n: [n] for n in names}, unlisted="fitted"
    )
    system = rel.System(cracks(24, 3.6), table, rel.Gumbel(mean=LOAD.mean(), std=LOAD.std()), years=YEARS)
    filled, wanted = rel.analyse_states(system, lambda lost: of_stack(np.isin(names, lost)), key=KEY, most=60)
    assert len(filled.structure.listed()) <= 61 and not set(wanted.states) & set(filled.structure.listed())
    left, fall = drawn(np.random.default_rng(0), 24, 3.6)
    true = LOAD.sf(of_stack(left - fall * YEARS <= 20**-0.5)).mean()
    assert float(rel.assess(filled, key=KEY).annual.probability[-1]) == pytest.approx(
        true, rel=max(wanted.doubt, 0.1)
    )
