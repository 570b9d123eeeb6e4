"""Figures that the papers print, and that do not rest on the stand-in for the damaged frame's capacities."""

import pytest

import jaxrel as rel
from tests import published
from tests.references import RECORDS


def assessed(dependence, record, key, smooth):
    """The evidence does not depend on the structure. A lax target spares the work on small probabilities."""
    frame = rel.examples.load(f"zayas-{dependence}").system
    system = rel.System(frame.components, rel.Series(22), years=40, methods=frame.methods)
    return rel.assess(system, record, key=key, smooth=smooth, target_beta=1.0)


@pytest.mark.parametrize("year", [20, 30])
@pytest.mark.parametrize("dependence", published.TABLE_7)
def test_the_evidence_is_that_of_the_2017_paper(dependence, year, key):
    record = [row for row in RECORDS["campaign"] if row[0] <= year]
    evidence = assessed(dependence, record, key, smooth=True).evidence
    printed = published.TABLE_7[dependence][published.CAMPAIGN_YEARS.index(year)]
    rounding = 0.005
    assert evidence.cov <= 0.01
    assert evidence.probability == pytest.approx(printed, abs=rounding + 3 * float(evidence.cov) * printed)


@pytest.mark.parametrize("dependence", published.TABLE_5_6)
def test_with_false_calls_it_lies_within_the_ranges_of_the_thesis(dependence, key):
    found = published.evidence_by_campaign(
        assessed(dependence, published.WITH_FALSE_CALLS, key, smooth=False)
    )
    for evidence, (lower, upper) in zip(found, published.TABLE_5_6[dependence], strict=True):
        assert lower < evidence < upper


def test_the_risk_without_deterioration_is_that_of_the_thesis(key):
    system = published.without_deterioration(rel.examples.load("zayas-low").system)
    rounding = 0.05 / 1.3  # of the intact frame's printed 1.3e-6 a year, to which the risk is in proportion
    risk = published.risk(rel.assess(system, key=key))
    assert risk == pytest.approx(published.RISK_WITHOUT_DETERIORATION, rel=rounding)
