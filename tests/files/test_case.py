import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

GUIDE = Path(__file__).parents[2] / "docs" / "guide" / "your-own-jacket.md"
PARTS = {
    "deterioration": """law = "miner"
[deterioration.variables]
log10_k = { distribution = "normal", mean = 12, std = 0.2 }
stress_range = { column = "stress" }
exponent = 3
cycles_per_year = 1e6""",
    "structure": 'type = "series"',
}
CRACK = """law = "numerical-paris"
geometry = { depths = [0, 20], factors = [2, 2] }
[deterioration.variables]
log_c = { distribution = "normal", mean = -29, std = 0.2 }
stress_range = 50
exponent = 3
cycles_per_year = 1e6
initial_depth = 1
critical_depth = 16"""
GIRDER = """type = "girder"
spans = [3]
section_length = 1
sagging = 9
hogging = 0
parts = { deck = { sagging = 0.5 } }
members = { deck-1 = ["a"], deck-2 = ["b"], deck-3 = ["c"] }"""
FRAME = """type = "frame"
nodes = { 1 = [0, 0], 2 = [0, 2] }
supports = { 1 = "fixed" }
load = { 2 = [1, 0] }
bars.a = { start = 1, end = 2, moment = [2, 1] }
bars.b = { start = 1, end = 2, moment = 4 }
bars.c = { start = 1, end = 2, moment = 1, hogging = 8 }"""


@pytest.fixture
def read(tmp_path):
    def read(table="name,stress,x\na,50,0\nb,100,1\nc,50,3\n", **parts):
        (tmp_path / "parts.csv").write_text(table, "utf-8")
        sections = "".join(f"[{name}]\n{text}\n" for name, text in (PARTS | parts).items())
        (tmp_path / "case.toml").write_text(
            f'format = 1\nyears = 5\ncomponents.table = "parts.csv"\n{sections}'
        )
        return rel.read_case(tmp_path / "case.toml").system

    return read


def median_life(system, index):
    components = system.components
    return components.law.failure_age(components.values(jnp.zeros(len(components.random)), index))


def with_field(field):
    return PARTS["deterioration"].replace("std = 0.2", f"std = 0.2, correlation = {field}")


def test_laws(read):
    assert median_life(read(), 1) == pytest.approx(1)
    life = 2 * (1 - 1 / 4) / (np.exp(-29) * 1e6 * (100 * np.pi**0.5) ** 3)
    assert median_life(read(deterioration=CRACK), 0) == pytest.approx(life)


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ('type = "series"', [1, 0, 0]),
        ('type = "parallel"\ncapacity = 3', [3, 3, 3]),
        ('type = "k-out-of-n"\nneeded = 2', [1, 1, 0]),
        ('type = "cut-sets"\ncuts = [["a", "b"], ["c"]]', [1, 1, 0]),
        (FRAME, [7, 6, 4]),
    ],
)
def test_structures(read, structure, expected):
    built = read(structure=structure).structure
    assert [built.capacity(np.arange(3) < lost, {}) for lost in range(3)] == pytest.approx(expected)


def test_a_field_among_layers(read):
    layers = '[0.2, { coordinates = ["x"], length = 2, function = "squared-exponential", value = 0.5 }]'
    loading = read(deterioration=with_field(layers)).components.variables.factors["log10_k"].loading
    np.testing.assert_allclose((loading.T @ loading)[0], 0.2 + 0.5 * np.exp([0, -0.25, -2.25]), atol=1e-4)


def test_group_labels_that_differ_by_a_slip_are_one_group(read):
    grouped = with_field('{ groups = "yard", value = 0.5 }')
    table = "name,stress,yard\na,1,s\u00fcd\nb,1,su\u0308d\nc,1,{}\n"
    for third, groups in (("nord", 2), ("S\u00fcd", 1), ("s\u00fcd.", 1)):
        assert read(table.format(third), deterioration=grouped).components.shared_count == groups


def test_the_guides_jacket_is_a_valid_case(tmp_path):
    for name, text in re.findall(r"```\w+ (\S+)\n(.*?)```", GUIDE.read_text("utf-8"), re.DOTALL):
        with (tmp_path / name).open("a") as file:
            file.write(text)
    case = rel.read_case(tmp_path / "jacket.toml")
    table = np.asarray(case.system.structure.table)
    assert table[[0, 1, 3, 5]] == pytest.approx([8200, 5200, 1700, 5200 * 5900 / 8200])
    assert len(case.observations) == 6


@pytest.mark.parametrize(
    ("parts", "complaint"),
    [
        ({"structure": 'type = "k-out-of-n"\nneeded = 4'}, "key structure: .* needed must be from 1 to 3"),
        ({"structure": 'type = "cut-sets"\ncuts = [["a", "d"]]'}, "unknown component 'd'"),
        ({"structure": GIRDER}, "only the law 'chloride'"),
        ({"structure": GIRDER.replace("sagging = 0.5", "saging = 1")}, "structure.parts.deck: .* 'sagging'"),
        ({"structure": GIRDER.replace("sagging = 9", 'sagging = ["9"]')}, "structure.sagging: .* a number"),
        ({"structure": FRAME.replace("moment = 4", "moment = true")}, "key structure.bars.b.moment"),
        ({"structure": FRAME.replace("2 = [1, 0]", "2 = 1")}, "key structure.load"),
        ({"structure": FRAME.replace("2 = [0, 2]", "2 = [0]")}, "node '2' must be x and y"),
        ({"structure": FRAME + '\nmembers = { a = ["a", "b"] }'}, "component 'c' is in no member"),
        ({"deterioration": CRACK.replace("[2, 2]", "[2]")}, "same length"),
        ({"deterioration": with_field('{ coordinates = ["z"], length = 1 }')}, "unknown column 'z'"),
        ({"deterioration": with_field("{ coordinates = [], length = 1 }")}, "a number or a row"),
        ({"deterioration": with_field('{ coordinates = ["x"] }')}, "correlation.length: it is missing"),
        ({"table": "name,stress\na,50\nTotal,50\n"}, "line 3: this looks like a row of totals"),
        ({"table": "name,stress\na,50\nb,high\n"}, "parts.csv, line 3: stress must be a plain number"),
    ],
)
def test_a_mistake_is_named(read, parts, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        read(**parts)
