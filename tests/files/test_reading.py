"""Every cell of a table is used, passed over by a rule, or reported."""

import copy
import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.cli.check import account
from jaxrel.files.case.reader import parse_case, reading_doubts, readings
from jaxrel.files.exports.bundle import case_files
from jaxrel.files.tables import workbook as workbook_module
from jaxrel.files.tables.text import Source

CASE = """format = 1
years = 30
commissioned = 2000-06-30
units = {{ damage = "mm", load = "kN", stress = "MPa", share = "-" }}
{observations}
components = {components}
structure = {structure}
methods.mpi = {{ type = "detection", curve = {{ type = "exponential", scale = 2 }} }}
methods.sizing = {{ type = "sizing", std = 0.1 }}
[deterioration]
law = "miner"
[deterioration.variables]
log10_k = {{ distribution = "normal", mean = 12, std = 0.2{groups} }}
stress_range = {stress}
exponent = 3
cycles_per_year = 1e6
"""
PLAIN = {
    "observations": "",
    "components": '{ names = ["N1", "N2", "N3", "1.1", "1.10"] }',
    "structure": '{ type = "series" }',
    "groups": "",
    "stress": 50,
}
ROLES = {
    "record": {"observations": 'observations = "table"'},
    "names": {"components": '{ table = "table" }'},
    "stress": {"components": '{ table = "table" }', "stress": '{ column = "stress" }'},
    "share": {"components": '{ table = "table" }', "stress": '{ column = "share" }'},
    "groups": {
        "components": '{ table = "table" }',
        "groups": ', correlation = { groups = "yard", value = 0.5 }',
    },
    "capacities": {
        "components": '{ names = ["N1", "N2", "N3"] }',
        "structure": '{ type = "table", capacities = "table" }',
    },
}
COLUMNS = ["year", "component", "method", "result", "value"]
HEADER = ",".join(COLUMNS)
EMPTY_TEXT = "=TRIM(Z9)"  # a formula whose saved value is empty text


def xlsx(*rows, merged=(), **sheets):
    """A cell may be a pair of a value and its format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, own in (sheets or {"Sheet": rows}).items():
        sheet = book.create_sheet(title.strip("_"))
        for number, row in enumerate(own, 1):
            for place, cell in enumerate(row, 1):
                value, style = cell if isinstance(cell, tuple) else (cell, None)
                written = sheet.cell(number, place, value)
                written.number_format = style or written.number_format
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"><f>TRIM(Z9)", b' t="str"><f>TRIM(Z9)'))
    return edited.getvalue()


def read(role, content, **keys):
    source = Source("table", content if isinstance(content, bytes) else content.encode())
    return parse_case(
        Source("case.toml", CASE.format(**PLAIN | ROLES[role] | keys).encode()), lambda _: source
    )


def understood(case):
    """The rows as they were read, without their places, their dates, and the empty cells at their ends."""
    (reading,) = readings(case)
    kept = [i for i, name in enumerate(reading.columns) if name not in ("place", "date")]
    texts = [
        ["-" if row[i] is None else f"{row[i]:g}" if isinstance(row[i], float) else str(row[i]) for i in kept]
        for row in reading.rows
    ]
    return "; ".join(re.sub("( -)+$", "", " ".join(row)) for row in texts)


def ods():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("content.xml", "")
    return content.getvalue()


READ = {
    "a date's serial": ("record", f"{HEADER}\n43558,N1,mpi,none,", "19 N1 mpi none"),
    "year 0": ("record", f"{HEADER}\n0,N1,mpi,none,\n2000-05-01,N2,mpi,none,", "0 N1 mpi none; 0 N2 mpi none"),
    "limits": ("record", f"{HEADER}\n8,N1,sizing,measured,<1 mm\n8,N2,sizing,> 2cm,\n8,N3,mpi,none,<1", "8 N1 sizing below 1; 8 N2 sizing above 20; 8 N3 mpi none"),
    "imperial": ("record", f'{HEADER}\n8,N1,sizing,measured,1/4"\n8,N2,sizing,measured,40 mils\n9,,,survived,100 kips', "8 N1 sizing measured 6.35; 8 N2 sizing measured 1.016; 9 - - survived 444.822"),
    "a proof load's column": ("record", "year,component,method,result,proof load (kN)\n10,,,survived,900", "10 - - survived 900"),
    "a column of depths": ("record", "year,component,method,result,depth (cm)\n10,N1,sizing,measured,0.6", "10 N1 sizing measured 6"),
    "a header with another unit": ("record", f"{HEADER} (mm)\n10,N1,sizing,measured,3.1\n\n{HEADER} (in)\n15,N1,sizing,measured,0.25", "10 N1 sizing measured 3.1; 15 N1 sizing measured 6.35"),
    "a header in another order": ("record", f"{HEADER},no\n10,N1,sizing,measured,3.1,40\nyear,component,method,result,no,value\n15,N1,sizing,measured,60,4.5", "10 N1 sizing measured 3.1; 15 N1 sizing measured 4.5"),
    "a column UoM": ("record", f"{HEADER},UoM\n10,N1,sizing,measured,0.25,in", "10 N1 sizing measured 6.35"),
    "a wrapped header in CSV": ("record", '"inspection\nyear",component,method,result,"value\n(in)"\n10,N1,sizing,measured,1', "10 N1 sizing measured 25.4"),
    "a wrapped header": ("record", xlsx(["inspection\nyear", *COLUMNS[1:4], "value\n(mm)"], [10, "N1", "sizing", "measured", 3]), "10 N1 sizing measured 3"),
    "a header of two rows": ("record", xlsx(COLUMNS, [*[None] * 4, "in"], [10, "N1", "sizing", "measured", 1], merged=["A1:A2", "B1:B2", "C1:C2", "D1:D2"]), "10 N1 sizing measured 25.4"),
    "a formula that gave empty text": ("record", xlsx(COLUMNS, [10, "N1", "mpi", "none", EMPTY_TEXT]), "10 N1 mpi none"),
    "a merged year": ("record", xlsx(COLUMNS, [10, "N1", "mpi", "none"], [None, "N2", "mpi", "found"], merged=["A2:A3"]), "10 N1 mpi none; 10 N2 mpi found"),
    "a row of double height": ("record", xlsx([*COLUMNS, "remarks"], [10, "N1", "mpi", "none", None, "dry"], [*[None] * 5, "clean"], merged=["A2:A3", "B2:B3", "C2:C3", "D2:D3"]), "10 N1 mpi none"),
    "a name shown as 1.10": ("record", xlsx(COLUMNS, [10, (1.1, "0.00"), "mpi", "found"], [10, 1.1, "mpi", "none"]), "10 1.10 mpi found; 10 1.1 mpi none"),
    "a unit in the format": ("record", xlsx(COLUMNS, [10, "N1", "sizing", "measured", (0.25, '0.00 "in"')]), "10 N1 sizing measured 6.35"),
    "styled empty columns": ("record", xlsx(COLUMNS, [10, "N1", "mpi", "none", *[(None, "0.0")] * 1020]), "10 N1 mpi none"),
    "a sheet for each campaign": ("record", xlsx(a=[COLUMNS, [10, "N1", "mpi", "none"]], notes=[["calm"]], b=[COLUMNS, [15, "N1", "mpi", "found"]]), "10 N1 mpi none; 15 N1 mpi found"),
    "sheets named by their year": ("record", xlsx(_2010=[COLUMNS[1:], ["N1", "mpi", "none"]], _2015=[["Spring"], COLUMNS[1:], ["N1", "mpi", "none"]]), "10 N1 mpi none; 15 N1 mpi none"),
    "names like units": ("names", "name\nA\nB\nC", "A; B; C"),
    "two columns like units": ("names", "name,face\nA,N\nB,S\nC,N", "A; B; C"),
    "two names like units": ("names", "name\nM\nN\nO", "M; N; O"),
    "names with a hash": ("names", "name\n# 1\n# 2\n# from the drawing\nX", "# 1; # 2; X"),
    "a row that holds a header's word": ("names", "name,kind\nN1,weld\n\nN2,hotspot", "N1; N2"),
    "a row of units": ("names", "name,stress,angle\n-,MPa,deg\nN1,20,45\nN2,20,45", "N1; N2"),
    "an empty formula as a name": ("names", xlsx(["name"], ["N1"], [EMPTY_TEXT]), "N1"),
    "a title like a header": ("names", xlsx(["Name:", "Platform Alpha"], ["Date:", "2020-01-01"], [], ["Hotspot", "stress"], ["N1", 20], ["N2", 21]), "N1; N2"),
    "one workbook": ("names", xlsx(Observations=[COLUMNS, [15, "N1", "mpi", "found"]], Components=[["name"], ["N1"], ["N2"]]), "N1; N2"),
    "components in another order": ("stress", "name,stress,cycles\nN1,20,5e6\n\nname,cycles,stress\nN2,5e6,21", "N1 20; N2 21"),
    "a column of units": ("stress", "name,stress,unit,cycles\nN1,20,ksi,5e6", "N1 137.895"),
    "a column called unit of other things": ("stress", "name,stress,unit\nN1,20,T01", "N1 20"),
    "percent twice": ("share", xlsx(["name", "share (%)"], ["N1", (0.2, "0%")]), "N1 0.2"),
    "merged groups": ("groups", xlsx(["name", "yard"], ["N1", "north"], ["N2"], ["N3", "south"], ["N4"], merged=["B2:B3", "B4:B5"]), "N1 north; N2 north; N3 south; N4 south"),
    "placeholders as groups": ("groups", "name,yard\nA,-\nB,n/a\nC,none\nD,#N/A\nE,x\nF,X", "A; B; C; D; E x; F x"),
    "capacities in another order": ("capacities", "N1,N2,N3,capacity\n0,0,0,300\nN3,N2,N1,capacity\n1,1,0,100", "intact 300; N2 + N3 100"),
    "capacities with a unit": ("capacities", "N1,N2,N3,capacity,unit\n0,0,0,2.5,MN", "intact 2500"),
    "a row of dashes": ("capacities", "N1,N2,N3,capacity\n-,-,-,-\n0,0,0,1281.5", "intact 1281.5"),
}  # fmt: skip
REFUSED = {
    "a decimal comma": ("record", f"{HEADER},remarks\n10,N1,sizing,measured,3,9,", "line 2: value .* decimal comma"),
    "units against the header": ("record", f"{HEADER} (mm)\n,,,,in\n10,N1,sizing,measured,0.25", "line 2: value has the unit 'in' here, but 'mm'"),
    "a sheet that nearly has the header": ("record", xlsx(a=[COLUMNS], b=[[*COLUMNS[:3], "results"], [15, "N1", "mpi", "found"]]), "sheet 'b', row 1: the header lacks result"),
    "an error": ("record", xlsx(COLUMNS, [10, None, None, "survived", "#REF!"]), "#REF!, which is an error"),
    "an ODS file": ("record", ods(), "save it as xlsx or CSV"),
    "a footnote": ("names", "name\nN1\nN2\n\nSource: drawing 12", "line 5: .* looks like a footnote"),
    "a formula never calculated": ("names", xlsx(["name"], ["N1"], ['=IF(A1="","",A1)']), "has no saved value"),
    "a title that may be the header": ("names", "Name,Platform Alpha\nHotspot,stress\nN1,20", "line 2: this looks like a header too"),
    "two sheets of components": ("names", xlsx(a=[["name"], ["N1"]], b=[["name"], ["N2"]]), "name one in the case"),
}  # fmt: skip
DOUBTED = {
    "depths": ("record", "year,component,method,result,depth (mm)\n15,N1,mpi,found,6", r"'depth \(mm\)' was left out"),
    "lengths": ("record", f"{HEADER},length\n15,N1,mpi,found,,45\n15,N2,mpi,none,,", "'length' was left out"),
    "repairs": ("record", f"{HEADER},action\n15,N1,mpi,found,,ground out", "may tell of a repair"),
    "digits in the remarks": ("record", f"{HEADER},remarks\n10,N1,sizing,measured,3,9", "after a decimal comma"),
    "units under another title": ("record", f"{HEADER},Einheit\n10,N1,sizing,measured,3,cm", "gives the unit"),
    "units in a title": ("record", f"All depths in inches\n{HEADER}\n10,N1,sizing,measured,3", "speaks of inches"),
    "rows above the header": ("record", f"5,N2,mpi,found,\n{HEADER}\n10,N1,mpi,none,", "line 1 looks like a row"),
    "no access": ("record", f"{HEADER}\n8,N1,mpi,not accessible,", "no information comes from 1 of the rows.*line 2"),
    "a date in another year": ("record", f"{HEADER},date\n8,N1,mpi,none,,2018-05-01", "is not in year 8"),
    "a footnote without a colon": ("names", "name\nN1\nN2\n\nsee drawing", "is it a footnote"),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_what_is_read(name):
    role, content, right = READ[name]
    case = read(role, content)
    assert (understood(case), reading_doubts(case)) == (right, [])


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused(name):
    role, content, complaint = REFUSED[name]
    with pytest.raises(rel.InputError, match=complaint):
        read(role, content)


@pytest.mark.parametrize("name", DOUBTED)
def test_what_is_doubted(name):
    role, content, doubt = DOUBTED[name]
    (said,) = reading_doubts(read(role, content))
    assert re.search(doubt, said), said


def test_ordinary_extra_columns_draw_no_warning():
    rows = "10,N1,mpi,none,,17,42.5,2010-07-01,calm\n10,N2,sizing,measured,3,18,40,2010-07-02,see photo 2"
    case = read("record", f"{HEADER},Report no.,water depth (m),date,remarks\n{rows}")
    assert reading_doubts(case) == []
    assert (
        readings(case)[0].in_a_line()
        == "2 observations from table (left out: columns 'Report no.', 'water depth (m)', 'remarks')"
    )
    assert case.observations[1].date == datetime.date(2010, 7, 2)


def test_one_workbook_in_another_language_and_its_bundle(tmp_path):
    book = xlsx(
        Alt=[["Naht", "stress"], ["X", 1]],
        Nähte=[["Naht", "stress"], ["N1", 20], ["N2", 21]],
        Befunde=[
            ["Datum", "Naht", "Verfahren", "Befund", "Tiefe (cm)", "Länge"],
            [datetime.date(2015, 3, 1), "N1", None, "geschliffen"],
            [datetime.date(2015, 9, 1), "N1", "sizing", "Riss", 0.2, 40],
        ],
    )
    case = read(
        "stress",
        book,
        components='{ table = { file = "book.xlsx", sheet = "nähte", columns = { name = "Naht" } } }',
        observations='observations = { file = "book.xlsx", ignore = ["Länge"], results = { Riss = "measured", geschliffen = "repaired" }, '
        'columns = { year = "Datum", component = "Naht", method = "Verfahren", result = "Befund", value = "Tiefe" } }',
    )
    assert (
        reading_doubts(case) == [] and [reading.other_sheets for reading in readings(case)] == [["Alt"]] * 2
    )
    for name, content in case_files(case).items():
        (tmp_path / name).write_bytes(content)
    for each in (case, rel.read_case(tmp_path / "case.toml")):
        assert each.system.components.names == ("N1", "N2")
        assert each.observations == [
            rel.Observation(15, "N1", None, "repaired"),
            rel.Observation(15, "N1", "sizing", "measured", 2),
        ]
        assert [row.date.month for row in each.observations] == [3, 9]


def test_a_long_sheet_is_refused_before_its_rows_are_parsed(monkeypatch):
    book, parsed, cell = xlsx(["name"], *([f"N{i}"] for i in range(5100))), [], workbook_module._cell
    monkeypatch.setattr(workbook_module, "_cell", lambda *arguments: parsed.append(1) or cell(*arguments))
    with pytest.raises(rel.InputError, match="limit of 5,000 rows"):
        read("names", book)
    assert len(parsed) <= 50


TABLES = {
    "record": [
        ["Jacket A", "spring"],
        [*COLUMNS, "unit", "date", "remarks"],
        ["years", "-", "", "", "", "", "", ""],
        ["10", "N1", "mpi", "none", "", "mm", "2010-07-01", "calm"],
        ["# second day"],
        ["10", "N2", "sizing", "measured", "3.1", "cm", "", "toe"],
        ["12", "N3", "mpi", "not accessible", "", "", "", ""],
        ["15", "", "", "survived", "900", "", "unknown", ""],
    ],
    "stress": [["name", "stress", "unit", "angle"], ["N1", "20", "ksi", "45"], ["N2", "21", "MPa", "30"]],
    "groups": [["name", "yard"], ["-", "MPa"], ["N1", "north"], ["N2", "north"], ["N3", "south"]],
    "capacities": [["lost", "capacity (kN)", "run"], ["intact", "300", "a"], ["N1 + N2", "200", "b"]],
}


@pytest.mark.parametrize("role", TABLES)
@given(
    new=st.sampled_from(["7", "0.25", "in", "x", "A", "found", "2011-01-02", "# 1", "hotspot"]),
    book=st.booleans(),
)
def test_changing_any_cell_changes_the_account(role, new, book):
    def told(rows):
        try:
            case = read(role, xlsx(*rows) if book else "\n".join(map(";".join, rows)))
        except rel.InputError as error:
            return str(error)
        return [*account(case), *reading_doubts(case)]

    before = told(TABLES[role])
    assert isinstance(before, list)
    for number, row in enumerate(TABLES[role]):
        for place in (place for place, cell in enumerate(row) if cell):
            changed = copy.deepcopy(TABLES[role])
            changed[number][place] = new
            assert told(changed) != before, (number, place)


def test_check_shows_the_reading_and_every_doubt(command, tmp_path):
    (tmp_path / "case.toml").write_text(CASE.format(**PLAIN | ROLES["record"]))
    (tmp_path / "table").write_text(f"{HEADER},length,remarks\n10,n1,mpi,Crack,,45,\x1b[2J")
    code, out, _ = command("check", tmp_path / "case.toml")
    assert code == 0 and "\x1b" not in out
    assert (
        re.search(r"line 2 +10 +- +N1 +mpi +found", out) and "left out, line 2 (column 'length'): 45" in out
    )
    assert re.search("Warning: .*'length' was left out", out)
    with pytest.warns(rel.AssumptionWarning, match="'length' was left out"):
        rel.read_case(tmp_path / "case.toml")
