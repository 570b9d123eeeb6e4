"""Some of the shipped cases' reference values. benchmarks/assess_references.py runs them all."""

import numpy as np
import pytest

import jaxrel as rel
from tests.references import ERROR, RECORDS, reference


@pytest.mark.parametrize(
    ("case", "record"),
    [
        ("zayas-low", "major"),
        pytest.param("daniels-ten", "3 mm", marks=pytest.mark.long),
        pytest.param("daniels-medium", "ten bars", marks=pytest.mark.long),
    ],
)
def test_hierarchical(case, record, key):
    result = rel.assess(rel.examples.load(case).system, RECORDS[record], key=key, smooth=True)
    assert result.engine == "hierarchical"
    for name, band, value in reference(case, record).compare(result):
        assert band.probability == pytest.approx(value, rel=0.02 + ERROR), name
    for band in result.annual, result.cumulative, result.evidence:
        assert np.all(band.upper <= 1.02 * band.probability)


def test_single_element_importance():
    importance = rel.single_element_importance(rel.examples.load("zayas-low").system)
    scale = 62 * 0.35 * 6**0.5 / np.pi
    exceeds = lambda capacity: -np.expm1(-np.exp(-(capacity - 62) / scale - np.euler_gamma))
    assert importance["5"] == pytest.approx(exceeds(157.4) - exceeds(281.5))
    assert importance["11"] == pytest.approx(exceeds(280.5) - exceeds(281.5))
