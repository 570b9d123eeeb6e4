"""Every engine's every quantity beside plain Monte Carlo."""

import functools

import numpy as np
import pytest

import jaxrel as rel
from tests.lifetime.oracle import YEARS, Frame, assert_agrees, weighted_mean

ENGINES = ["sampling", "hierarchical"]
EVERYTHING = [
    (3, 1, "diver", "none"),
    (3, 3, "diver", "found"),
    (3, None, "gauge", "measured", 4.2),
    (6, 3, "probe", "measured", 3.5),
    (6, 2, "probe", "none"),
    (6, 3, "renewal", "repaired"),
    (6, None, None, "survived", 5.8),
    (9, 3, "diver", "none"),
    (9, None, "alarm", "found"),
]
UNCERTAIN = Frame(stress=(1.0, 0.9, 1.1, 1.0), uncertain=True)


@functools.cache
def expected(smooth):
    return UNCERTAIN.assess(EVERYTHING, smooth)


@pytest.mark.long
@pytest.mark.parametrize(
    ("engine", "smooth"), [("hierarchical", True), ("hierarchical", False), ("sampling", False)]
)
def test_repairs_survival_loads_monitoring_and_uncertain_divers(engine, smooth, key):
    # Backwards, since the order of rows must not matter.
    result = rel.assess(
        UNCERTAIN.system(),
        EVERYTHING[::-1],
        key=key,
        engine=engine,
        smooth=smooth,
        target_cov=0.02 if smooth else 0.04,
    )
    assert result.target_met
    assert_agrees(result, expected(smooth))
    assert result.annual.upper[5] == result.cumulative.upper[5] == 0


def random_case(seed):
    """The tests below all use it, and so share one compilation of the sampler."""
    random = np.random.default_rng(seed)
    capacities = 10 * np.array([1, a := random.uniform(0.3, 1), b := random.uniform(0.3, 1), a * b])
    frame = Frame(
        stress=(random.uniform(0.6, 1.1),) * 4,
        overall=random.uniform(0.05, 0.6),
        within=random.uniform(0.05, 0.35),
        depths=random.uniform(0.05, 0.9),
        capacities=(*capacities, *capacities * random.uniform(0.3, 1)),
    )
    years = random.choice(np.arange(2, YEARS), 3, replace=False).tolist()
    results = random.choice(["none", "found"], 2).tolist()
    return frame, [
        (years[0], 1, "diver", results[0]),
        (years[1], 1, "diver", results[1]),
        (years[2], 4, "probe", "measured", random.uniform(1, 4)),
    ]


def test_a_random_system_and_record(key):
    frame, record = random_case(0)
    truth = frame.assess(record, smooth=True)
    for engine in ENGINES:
        assert_agrees(rel.assess(frame.system(), record, key=key, engine=engine, smooth=True), truth)


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
def test_posterior_states(engine, key):
    frame, record = random_case(0)
    depths, _, likelihoods = frame.simulate(record)
    weight = likelihoods.prod(0)
    states = rel.posterior(frame.system(), record, key=key, engine=engine, samples=16_000)

    band, (truth, error) = states.exceedance(2.5), weighted_mean(depths.transpose(1, 0, 2) >= 2.5, weight)
    assert np.all(
        np.abs(band.probability - truth) <= 5 * np.hypot(error, (band.upper - band.probability) / 2)
    )
    # A quarter of the states count as independent: the others share a node or a chain.
    error = 2 / float(states.effective_samples) ** 0.5
    mean, spread = weighted_mean(depths[-1], weight)[0], np.cov(depths[-1], aweights=weight)
    assert np.all(np.abs(states.mean(states.damage(YEARS)) - mean) < 4 * error * np.sqrt(np.diag(spread)))
    assert states.correlation(1, 2)[-1] == pytest.approx(
        spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]), abs=6 * error
    )
    median = np.asarray(states.quantile(states.damage(YEARS), 0.5))
    assert weighted_mean(depths[-1] < median[:, None], weight)[0] == pytest.approx(0.5, abs=2 * error)
    assert states.shared["stress_range"].shape == (len(states.weights), 3)
    assert states.variables()["initial_depth"].shape == (len(states.weights), 4)


@pytest.mark.parametrize("engine", ["sampling", pytest.param("hierarchical", marks=pytest.mark.long)])
def test_a_measurement_that_no_crack_can_give_is_refused_by_row(engine, key):
    frame, record = random_case(0)
    record[2] = (*record[2][:4], 25.0)
    with pytest.raises(
        rel.InputError, match=r"observation 3: .*component 4 .*misses it by 3\d measurement errors"
    ):
        rel.assess(frame.system(), record, key=key, engine=engine, smooth=True)
    result = rel.assess(frame.system(), record, key=key, engine=engine, smooth=True, throw=False)
    assert result.status == rel.Status.IMPOSSIBLE_EVIDENCE
    assert np.isnan(result.annual.probability).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_spent_budget_is_said(engine, key):
    frame, record = random_case(0)
    with pytest.warns(rel.AccuracyWarning, match="spent its budget"):
        result = rel.assess(
            frame.system(), record, key=key, engine=engine, smooth=True, target_cov=3e-4, budget=0.01
        )
    assert not result.target_met
    assert "NOT met" in repr(result)
