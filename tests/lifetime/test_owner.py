"""Structures of an owner's size: the references, and what is due when."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.lifetime.due import Chances, due_years
from jaxrel.lifetime.model.checks import checked_observations
from jaxrel.lifetime.model.record import last_year
from jaxrel.report import findings, ranking
from tests.owner_references import REFERENCES, comparisons


@functools.cache
def assessed(name):
    case = rel.examples.load(name)
    target = {"target_beta": case.target_beta, "target_on": case.target_on}
    return case, rel.assess(case.system, case.observations, key=jax.random.key(0), **target)


@pytest.mark.parametrize("name", ["weld", "wind-farm", pytest.param("jacket", marks=pytest.mark.long)])
def test_the_references(name):
    case, result = assessed(name)
    assert (result.engine, bool(result.target_met)) == ("hierarchical", True)
    assert result.due["structure"] == REFERENCES[name]["due"]
    for label, band, value, error in comparisons(name, result, last_year(case.observations)):
        # 4.5 standard errors cover a hundred numbers.
        assert abs(band.log_probability - np.log(value)) < 4.5 * np.hypot(band.cov, error), label


def test_the_target_does_not_bind_a_negligible_year():
    _, result = assessed("weld")
    band = result.annual[15]
    assert band.cov > result.target_cov and result.target_met and not result.warnings
    assert abs(band.log_probability - np.log(5.905e-11)) < 4 * band.cov


def test_the_verdict_looks_forward_in_calendar_years():
    case, result = assessed("weld")
    verdict = findings.verdict(case, result)
    assert "below the target of 3.719 in year 21 (2026)" in verdict.text
    assert "due for inspection by the end of year 20 (2025)" in verdict.text
    assert "Due now: T01" in findings.verdict(*assessed("wind-farm")).text
    assert ranking.table(case, "component", ranking.rank(case, result).components)[1][0][:2] == ("W1", "2025")


def test_the_discounted_risk():
    case, result = assessed("weld")
    exact = 5000 * np.diff(REFERENCES["weld"]["cumulative"][14:]) @ 1.03 ** -np.arange(1, 16)
    risk = findings.discounted_risk(case, result)
    assert abs(risk["mean"] - exact) < np.hypot(risk["upper"] - risk["lower"], 0.01 * exact)


def test_the_evidence_of_each_campaign():
    _, result = assessed("weld")
    first, second = result.campaign_evidence.values()
    normal = np.random.default_rng(0).standard_normal((3, 400_000))
    start = -0.11 * np.log(np.random.default_rng(1).random(400_000))
    log_std = np.log1p(0.04) ** 0.5
    stress = 7 * np.exp(log_std * normal[0] - log_std**2 / 2)
    rate = np.exp(-29.5 + 0.5 * normal[1]) * 5e6 * stress**3 * 16.586207 * np.pi**1.5 / 2  # Gamma(4.75)
    root = start**-0.5 - 8 * rate
    missed = np.where(root > 20**-0.5, 1 / (1 + (root**-2 / 0.45) ** 0.9), 0)
    assert first.probability == pytest.approx(
        missed.mean(), abs=4 * np.hypot(missed.std() / 400_000**0.5, first.cov)
    )
    assert first.log_probability + second.log_probability == pytest.approx(result.evidence.log_probability)


def test_each_turbine_is_due_by_its_own_hazard():
    _, result = assessed("wind-farm")
    for name, lost in REFERENCES["wind-farm"]["members"].items():
        hazard = np.diff(lost[9:]) / (1 - np.array(lost[9:-1]))
        # A year that lies within 3 % of the target may go either way.
        first, last = (10 + np.argmax(hazard > 1e-4 * factor) for factor in (0.97, 1.03))
        assert first <= result.due["members"][name] <= last


def test_an_assessment_is_saved_whole(tmp_path):
    _, result = assessed("wind-farm")
    result.save(tmp_path / "farm.json")
    again = rel.Assessment.load(tmp_path / "farm.json")
    assert (again.due, again.target_on, bool(again.target_met)) == (result.due, "hazard", True)
    np.testing.assert_allclose(again.members["T07"].upper, result.members["T07"].upper)
    assert again.campaign_evidence[10].probability == pytest.approx(result.evidence.probability)


@pytest.mark.parametrize(
    ("target_on", "expected"), [("hazard", [3, 4, -1, -1, 4, -1]), ("annual", [3, 2, -1, -1, 4, -1])]
)
def test_a_part_is_due_by_its_consequence_and_a_repair_resets_it(target_on, expected):
    variables = {"rate": rel.Lognormal(mean=1, cov=0.3), "critical_damage": 1}
    table = rel.CapacityTable({(): 2, ("m",): 0, ("n",): 2}, members={"m": ["a", "b"], "n": ["c"]})
    system = rel.System(
        rel.Components(list("abc"), lambda v, age: v["rate"] * age, variables), table, 1, years=5
    )
    components = np.array([[0.5, 0.9, 0.001, 0.002, 0.003], [0, 0.008, 0.0095, 0.0098, 0.03], [0.9] * 5])
    members = np.array([[0.5, 0.9008, 0.0105, 0.0118, 0.033], [0.9] * 5])
    structure = np.array([0.5, 0.5, 0.005, 0.02, 0.03])
    rows = checked_observations(system, [(2, "a", None, "repaired")])
    if target_on == "hazard":  # what the repair leaves of the member's past is the larger of two lower bounds
        members[0, 2:] = [0.0095, 0.0118, 0.033]
    assert (
        due_years(system, rows, Chances(structure, members, components), 0.01, target_on).tolist() == expected
    )


@pytest.mark.long
def test_the_sampling_engine_reaches_the_tail_of_the_common_factors(key):
    """The risk lies there, while three sharp measurements tie the factor down. By quadrature."""
    count, needed, share, std, sizes = 12, 9, 0.6, 0.02, np.array([0.2, 0.28, 0.4])
    variables = {"stress": rel.Normal(mean=-3.6, std=0.5), "steel": rel.Normal(mean=0, std=0.3)}
    law = lambda v, age: jax.numpy.exp(v["stress"] + v["steel"]) * (9 + age)
    welds = rel.Components(count, law, variables | {"critical_damage": 1}, {"stress": share})
    system = rel.System(welds, rel.KOutOfN(needed, count), years=3, methods={"gauge": rel.Sizing(std=std)})
    record = [(1, weld, "gauge", "measured", size) for weld, size in enumerate(sizes, 1)]
    result = rel.assess(system, record, key=key, engine="sampling", smooth=True, target_cov=0.05, budget=0.2)

    factor = np.linspace(-8, 10, 901)[:, None, None]
    rate = stats.lognorm(
        np.hypot(0.5 * (1 - share) ** 0.5, 0.3), scale=np.exp(-3.6 + 0.5 * share**0.5 * factor)
    )
    error = np.linspace(-6, 6, 61)
    likelihood = (rate.pdf((sizes[:, None] + std * error) / 10) @ stats.norm.pdf(error)).prod(1)
    posterior = likelihood * stats.norm.pdf(factor.ravel())
    # No weld that was measured can fail within the life.
    lost = rate.sf(1 / np.arange(10, 13))[:, 0]
    exact = posterior @ stats.binom.sf(count - needed, count - len(sizes), lost) / posterior.sum()
    assert result.target_met and exact[0] < 1e-4
    np.testing.assert_allclose(result.annual.probability, exact, rtol=4 * 0.05)
