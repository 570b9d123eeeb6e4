"""The keys of an owner's case: members from a column, narrow capacity tables and named repairs."""

import numpy as np
import pytest

import jaxrel as rel


@pytest.fixture
def jacket(tmp_path):
    """Reads the shipped jacket after replacing a text in one of its files."""

    def read(name="case.toml", old="", new=""):
        rel.examples.cases.copy("jacket", tmp_path)
        text = (tmp_path / name).read_text("utf-8")
        assert old in text
        (tmp_path / name).write_text(text.replace(old, new, 1), "utf-8")
        return rel.read_case(tmp_path / "case.toml")

    return read


def capacity(case, *lost):
    return float(case.system.structure.capacity(np.isin(case.system.member_names, lost), {}))


@pytest.mark.parametrize("spelling", ["M01 + M02", "m02+m01", " M02 +M01 "])
def test_a_narrow_table(jacket, spelling):
    case = jacket("capacities.csv", "M01 + M02", spelling)
    assert (case.target_on, case.costs.repairs) == ("hazard", ("grinding",))
    assert case.system.structure.members[0] == ("M01", ("M01-a", "M01-b", "M01-c"))
    assert capacity(case, "M01", "M02") == 34.5
    assert capacity(case, "M01", "M02", "M40") == pytest.approx(34.5 * 99.9 / capacity(case))


def test_an_empty_cell_is_the_intact_state(jacket):
    assert capacity(jacket("capacities.csv", "intact", "")) == capacity(rel.examples.load("jacket"))


def test_a_component_without_a_member_is_named(jacket):
    system = jacket("welds.csv", "M01-b,M01", "M01-b,").system
    assert system.structure.members[0] == ("M01", ("M01-a", "M01-c"))
    (doubt,) = rel.lifetime.doubts._idle_components(system)
    assert doubt.endswith("does not weaken the structure: M01-b")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("capacities.csv", "M01 + M02", "M01 + M41", r"line 43: unknown member 'M41'"),
        ("capacities.csv", "M01 + M02", "M01 + M01", "line 43: .* names a member twice"),
        ("capacities.csv", "M01 + M02", "M01 +", "line 43: a member is missing"),
        ("capacities.csv", "M03 + M04", "M02 + M01", "line 44: this state is also in .*line 43"),
        ("capacities.csv", "M40,99.9\n", "", "capacities.csv: .*needs every single loss, and lacks M40"),
        ("case.toml", 'unlisted = "product"', 'unlisted = "sum"', "key structure.unlisted: unknown rule"),
        (
            "case.toml",
            'column = "member"',
            'column = "membre"',
            "key structure.members: .*did you mean 'member'",
        ),
        ("case.toml", '"hazard"', '"hazzard"', "key target_on: .*did you mean 'hazard'"),
        (
            "case.toml",
            '["initial_depth"]',
            '["depth"]',
            "key repairs.grinding.renews: unknown variable 'depth'",
        ),
        ("case.toml", "[repairs.rewelding]", "[repairs.Depth-Gauge]", "names both a method and a repair"),
        (
            "case.toml",
            "grinding = 100",
            "peening = 100",
            "key costs: the costs name an unknown repair 'peening'",
        ),
        ("record.csv", "grinding", "grindng", "did you mean 'grinding'"),
    ],
)
def test_a_mistake_is_named(jacket, name, old, new, cause):
    with pytest.raises(rel.InputError, match=cause):
        jacket(name, old, new)


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("1e-4", "probability of 0.0001, give 3.719"),
        ("0.9999", "give 3.719"),
        ("-3.7", "mean 3.7"),
        ("1e4", "such"),
    ],
)
def test_a_target_must_be_an_index(typed, advice, tmp_path, command, key):
    command("init", "weld", tmp_path)
    path = tmp_path / "case.toml"
    case = rel.read_case(path)
    with pytest.raises(rel.InputError, match=f"min_beta .*{advice}"):
        rel.planning.plan(case.system, case.costs, key=key, min_beta=float(typed))
    assert advice in command("plan", path, f"--min-beta={typed}")[2]
    path.write_text(path.read_text().replace("3.719", typed))
    with pytest.raises(rel.InputError, match=f"case.toml: key target_beta: .*{advice}"):
        rel.read_case(path)


@pytest.mark.parametrize(
    ("method", "result", "cure"),
    [
        ('type = "detection", curve = "detection/visual"', "none,", 'growth = "surface-crack"'),
        ('type = "sizing", std = 1, detection.curve = "detection/visual"', "none,", "a curve of the depth"),
        ('type = "measurement", variable = "stress_scal", std = 1', "measured,7", "mean 'stress_scale'"),
        ('type = "measurement", variable = "stress_factor", std = 1', "measured,1", "measure that"),
    ],
)
def test_a_method_that_reads_what_the_law_lacks_is_refused_once_it_is_used(
    method, result, cure, tmp_path, command, key
):
    command("init", "weld", tmp_path)
    path = tmp_path / "case.toml"
    text = path.read_text().replace(
        "[methods.eddy-current]", f"[methods]\ncvi = {{ {method} }}\n[methods.eddy-current]"
    )
    path.write_text(text.replace("eddy-current = 5", "cvi = 5"))
    system = rel.read_case(path).system
    word, _, value = result.partition(",")
    with pytest.raises(rel.InputError, match=f"observation 1: method 'cvi' .*{cure}"):
        rel.assess(system, [(3, "W1", "cvi", word, float(value) if value else None)], key=key)
    in_a_plan = command("plan", path)[2]
    with open(tmp_path / "record.csv", "a") as record:
        record.write(f"3,W1,cvi,{result}\n")
    for error in in_a_plan, command("run", path)[2]:
        assert "case.toml: key methods.cvi: " in error and cure in error
