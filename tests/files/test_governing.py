"""Hotspots from S-N lives whose correlation is not stated: the worse model governs."""

import json
import warnings
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.files.case import governing
from jaxrel.files.case.reader import alternatives

CASE = """
format = 1
years = 20
commissioned = 2010
target_beta = 2
target_on = "cumulative"
components.count = 3
structure.type = "{structure}"

[deterioration]
law = "fatigue-life"
life = {lives}
detail = "D"
environment = "air"
thickness = 20
cycles_per_year = 5e6
stress_shape = 0.8
"""


def read(folder, structure="parallel", more="", lives=(15, 20, 25)):
    (folder / "case.toml").write_text(CASE.format(structure=structure, lives=list(lives)) + more)
    return rel.read_case(folder / "case.toml")


def normal_correlations(case):
    factors = case.system.components.variables.factors
    return {name: float(1 - np.max(one.own) ** 2) for name, one in factors.items()}


def test_the_two_models_differ_only_in_their_correlation(tmp_path):
    case = read(tmp_path)
    correlated, independent = alternatives(case).values()
    assert correlated.system is case.system
    of_stress = np.log1p(0.6 * 0.25**2) / np.log1p(0.25**2)
    assert normal_correlations(correlated) == pytest.approx(
        {"stress_scale": of_stress, "log_c": 0.5}, abs=1e-4
    )
    assert normal_correlations(independent) == {}
    assert "independent hotspots" in repr(independent.calibrations[0])
    one, other = (model.system.components for model in (correlated, independent))
    normals = np.random.default_rng(0).standard_normal((len(one.random), 3))
    for name, values in one.values(normals, np.arange(3)).items():
        np.testing.assert_allclose(other.values(normals, np.arange(3))[name], values)


def test_any_stated_correlation_settles_it(tmp_path):
    assert not alternatives(read(tmp_path, more="variables.log_c = { correlation = 0 }"))
    case = read(tmp_path)
    assert not alternatives(replace(case, system=rel.System(case.system.components, rel.Series(3), years=5)))


@pytest.mark.parametrize(
    ("correlated", "independent", "taken"),
    [
        ((12, 1e-3), (17, 1e-2), "correlated"),
        ((None, 1e-2), (19, 1e-3), "independent"),
        ((12, 1e-3), (12, 1e-2), "independent"),
        ((None, 1e-2), (None, 1e-3), "correlated"),
    ],
)
def test_the_earlier_due_year_governs_and_then_the_last_hazard(
    correlated, independent, taken, tmp_path, monkeypatch, key
):
    def assess(system, *_, **options):
        name = "correlated" if system.components.shared_count else "independent"
        due, hazard = correlated if system.components.shared_count else independent
        warnings.warn(name, rel.AccuracyWarning, stacklevel=1)
        curve = SimpleNamespace(log_probability=np.log([1e-9, hazard]))
        return SimpleNamespace(due={"structure": due}, hazard=curve, target_beta=2, name=name)

    monkeypatch.setattr(governing, "assess", assess)
    with pytest.warns(rel.AccuracyWarning) as caught:
        case, result = rel.assess_case(read(tmp_path), key=key)
    assert [str(warning.message) for warning in caught] == [result.name] == [taken]
    assert case.system is alternatives(case)[taken].system and f"of the {taken} model" in case.dependence
    assert governing.governing(case, key=key).system is case.system


def chances_by_year_20(case):
    """That all three fail, and that any does. With m = 3 the depth to the power -1/2 falls linearly."""
    components = case.system.components
    normal = np.random.default_rng(0).standard_normal
    share = np.array([normal_correlations(case).get(name, 0) for name in components.random])[:, None, None]
    normals = share**0.5 * normal((3, 1, 200_000)) + (1 - share) ** 0.5 * normal((3, 3, 200_000))
    v = jax.device_get(components.values(normals, np.arange(3)[:, None]))
    pace = np.exp(v["log_c"]) * 5e6 * v["stress_scale"] ** 3 * 16.586 * np.pi**1.5 / 2  # Gamma(4.75)
    failed = v["initial_depth"] ** -0.5 - 20 * pace <= 20**-0.5
    return {"parallel": failed.all(0).mean(), "series": failed.any(0).mean()}


@pytest.mark.long
@pytest.mark.parametrize(("structure", "taken"), [("parallel", "correlated"), ("series", "independent")])
def test_the_command_reports_the_worse_model(structure, taken, tmp_path, command):
    expected = chances_by_year_20(alternatives(read(tmp_path, structure))[taken])[structure]
    out, report = tmp_path / "result.json", tmp_path / "report.html"
    code, summary, _ = command("run", tmp_path / "case.toml", "--out", out, "--report", report)
    result = json.loads(out.read_text())
    assert code == 0 and f"of the {taken} model" in result["dependence"] and result["dependence"] in summary
    assert result["dependence"] in report.read_text("utf-8").partition("</section>")[0]
    # Four standard errors: 1 % is asked of the engine, and the samples above give at most 1.2 %.
    assert result["cumulative"]["probability"][-1] == pytest.approx(expected, rel=4 * np.hypot(0.01, 0.012))


def test_a_hotspots_variables_are_physical_and_its_own(tmp_path):
    near, far = (read(tmp_path, lives=lives) for lives in ([32, 30, 34], [32, 240, 260]))
    ours, theirs = (case.system.components.values(np.ones((3, 1)), np.zeros(1, int)) for case in (near, far))
    for name, value in ours.items():
        np.testing.assert_allclose(theirs[name], value, rtol=1e-9)
    stress = far.system.components.variables.marginals["stress_scale"]
    np.testing.assert_allclose(stress.mean, far.calibrations[0].stress_scale)


@pytest.mark.long
def test_the_correlation_holds_between_two_tables_of_lives(tmp_path):
    whole = read(tmp_path).system.components
    head, _, law = CASE.partition("[deterioration]")
    tables = [
        f"[[deterioration]]\ncomponents = {names}{law.format(lives=lives)}"
        for names, lives in (([3, 1], [25, 15]), ([2], 20))
    ]
    (tmp_path / "case.toml").write_text(head.format(structure="parallel") + "".join(tables))
    split = rel.read_case(tmp_path / "case.toml").system.components
    assert split.names == whole.names and split.shared_count == 2
    for ours, theirs in zip(jax.tree.leaves(split), jax.tree.leaves(whole), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
