"""The wider kernels that an accelerator gets, run on the CPU."""

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.core import devices
from jaxrel.lifetime.engines.stages import rounds
from tests.owner_references import comparisons


@pytest.fixture(autouse=True)
def _card_of_16_gigabytes(monkeypatch):
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 2**34)


@pytest.mark.long
def test_replicates_as_whole_kernels_meet_the_references(key, monkeypatch):
    calls, compiled = [], rounds.compiled
    monkeypatch.setattr(rounds, "compiled", lambda *given: calls.append(1) or compiled(*given))
    case = rel.examples.load("weld")
    result = rel.assess(case.system, case.observations, key=key)
    assert len(calls) >= 4
    for label, band, value, error in comparisons("weld", result, max(row.year for row in case.observations)):
        assert abs(band.probability / value - 1) < 4 * np.hypot(error, band.cov), label


@pytest.mark.long
def test_failure_probability_takes_wide_batches_if_its_budget_allows(key):
    x = rel.RandomVector({"u": rel.Normal(mean=0, std=1)})
    result = rel.failure_probability(lambda v: 4 - v["u"], x, key=key)
    assert result.evaluations > 3 * 32 * 2048
    assert abs(result.probability / stats.norm.sf(4) - 1) < 4 * result.cov
    assert rel.failure_probability(lambda v: 4 - v["u"], x, key=key, max_evaluations=20_000).cov < 0.05
