"""The further marginals in case files, and that nothing loads them before they are used."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

NORMAL = '{ distribution = "normal", mean = 1, std = 0.1 }'
WRITTEN = {
    'distribution = "GEV", location = 1, scale = 0.1, shape = [0.0, 0.1]': stats.genextreme(
        np.array([0, -0.1]), 1, 0.1
    ),
    'distribution = "generalised-pareto", scale = 1, shape = 0.1': stats.genpareto(0.1),
    'distribution = "student", degrees = 5, location = 1, scale = 0.1': stats.t(5, 1, 0.1),
    'distribution = "triangular", low = 0, mode = 1, high = 2': stats.triang(0.5, 0, 2),
    f'distribution = "shifted", parent = {NORMAL}, by = [1, 2]': stats.norm(np.array([2, 3]), 0.1),
    f'distribution = "mirrored", parent = {NORMAL}': stats.norm(-1, 0.1),
    f'distribution = "largest", parent = {NORMAL}, count = 1': stats.norm(1, 0.1),
    f'distribution = "occasional", parent = {NORMAL}, chance = 1': stats.norm(1, 0.1),
    f'distribution = "mixture", parts = [{NORMAL}, {NORMAL}], weights = [0.3, 0.7]': stats.norm(1, 0.1),
    'distribution = "bernoulli", chance = [0.01, 0.2]': stats.bernoulli(np.array([0.01, 0.2])),
    'distribution = "poisson", mean = 2': stats.poisson(2),
    'distribution = "categorical", probabilities = [[0.99, 0.8], [0.01, 0.2]]': stats.bernoulli(
        np.array([0.01, 0.2])
    ),
}
CASE = """
format = 1
years = 5
[components]
count = 2
[deterioration]
law = "wall-loss"
[deterioration.variables]
thickness = 10
least_thickness = 7
rate = {{ {rate} }}
[structure]
type = "series"
"""


def read(tmp_path, text):
    (tmp_path / "case.toml").write_text(text)
    return rel.read_case(tmp_path / "case.toml")


@pytest.mark.parametrize("written", WRITTEN, ids=lambda written: written.split('"')[1])
def test_each_marginal_is_read_from_a_case_file(written, tmp_path):
    law = read(tmp_path, CASE.format(rate=written)).system.components.variables.marginals["rate"]
    np.testing.assert_allclose(jax.jit(lambda law: law.quantile(0.9))(law), WRITTEN[written].ppf(0.9))


def test_a_yearly_load_may_be_made_of_others(tmp_path):
    text = CASE.format(rate='distribution = "exponential", mean = 0.1').replace(
        'type = "series"', 'type = "daniels"\nstrength = { distribution = "normal", mean = 1, cov = 0.1 }'
    )
    load = f'[load]\ndistribution = "largest"\nparent = {NORMAL}\ncount = 12\n'
    assert read(tmp_path, text + load).system.load.annual.log_cdf(1.0) == pytest.approx(12 * np.log(0.5))
    with pytest.raises(rel.InputError, match=r"weights.*must be a list"):
        read(tmp_path, text + f'[load]\ndistribution = "mixture"\nparts = [{NORMAL}]\nweights = 1\n')


@pytest.mark.long
def test_a_discrete_variable_of_a_case_is_assessed_as_its_chances_say(tmp_path, key):
    rate = 'distribution = "categorical", values = [0.1, 0.7, 2], probabilities = [0.97, 0.02, 0.01]'
    result = rel.assess(read(tmp_path, CASE.format(rate=rate)).system, [], key=key).cumulative
    exact = 1 - np.array([0.99, 0.97]) ** 2  # of two in series, in the years 2 and 5
    assert np.all(np.abs(result.log_probability[1::3] - np.log(exact)) < 4 * result.cov[1::3])


def test_nothing_of_it_is_loaded_until_it_is_used():
    code = "import sys; from jaxrel import Normal, form, failure_probability, assess; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "jaxrel.reliability" in loaded
    unused = "variables.distributions", "fitting", "reliability.sensitivity", "codes"
    assert {f"jaxrel.{package}" for package in unused}.isdisjoint(loaded)
