"""Tables as people save them: each gives the clean file's rows, or a message that names the cause."""

import codecs
import csv
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies as st

import jaxrel as rel
from jaxrel.examples import cases
from jaxrel.files.case import reader as case_module
from jaxrel.files.case.reader import parse_case
from jaxrel.files.exports.bundle import case_files
from jaxrel.files.exports.rows import observations_as_csv
from jaxrel.files.tables.cells import number_and_unit
from jaxrel.files.tables.header import Choices
from jaxrel.files.tables.records import parse_observations
from jaxrel.files.tables.text import Source, decode

CASE = """format = 1
years = 30
commissioned = 2000-07-30
units = { damage = "mm", load = "kN", stress = "MPa" }
components.table = "parts.csv"
structure.type = "table"
structure.capacities = "capacities.csv"
structure.members = { 1 = [15], "Süd" = ["Schweißnaht Süd"] }
methods.mpi = { type = "detection", curve = { type = "exponential", scale = 2 } }
methods.sizing = { type = "sizing", std = 0.1 }
[deterioration]
law = "miner"
[deterioration.variables]
log10_k = { distribution = "normal", mean = 12, std = 0.2 }
stress_range = { column = "stress" }
exponent = 3
cycles_per_year = 1e6
"""
TABLES = {
    "parts.csv": [["name", "stress"], ["15", "50.5"], ["Schweißnaht Süd", "60"]],
    "capacities.csv": [["1", "Süd", "capacity"], ["0", "0", "281.5"], ["1", "0", "243.5"], ["0", "1", "157"]],
    "record.csv": [
        ["year", "component", "method", "result", "value"],
        ["10", "15", "mpi", "none", ""],
        ["10", "Schweißnaht Süd", "mpi", "found", ""],
        ["20", "Schweißnaht Süd", "sizing", "measured", "3.1"],
        ["20", "15", "", "repaired", ""],
        ["20", "", "", "survived", "120.5"],
    ],
}
RECORD = [
    rel.Observation(10, "15", "mpi", "none"),
    rel.Observation(10, "Schweißnaht Süd", "mpi", "found"),
    rel.Observation(20, "Schweißnaht Süd", "sizing", "measured", 3.1),
    rel.Observation(20, "15", None, "repaired"),
    rel.Observation(20, None, None, "survived", 120.5),
]
HEADER = "year,component,method,result,value\n"


def as_text(rows, mark=",", end="\n", **options):
    csv.writer(stream := io.StringIO(), delimiter=mark, lineterminator=end, **options).writerows(rows)
    return stream.getvalue()


def as_xlsx(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(
                [float(c) if isinstance(c, str) and c.replace(".", "").isdigit() else c or None for c in row]
            )
    book.save(stream := io.BytesIO())
    return stream.getvalue()


cells = lambda change: lambda rows: [[change(cell) for cell in row] for row in rows]
commas = cells(lambda cell: cell.replace(".", ","))
LAYOUTS = {
    "title rows": lambda rows: [["Jacket A, spring"], [], ["Made by", "the yard"], *rows],
    "empty rows": lambda rows: [part for row in rows for part in (row, [], [""] * len(row))],
    "extra columns": lambda rows: [
        ["remark" if n == 0 else "see, above", *row, ""] for n, row in enumerate(rows)
    ],
    "reordered columns": lambda rows: [row[::-1] for row in rows],
    "stray spaces": cells(lambda cell: f" {cell}\u00a0"),
    "a header in capitals": lambda rows: [[cell.upper() for cell in rows[0]], *rows[1:]],
    "whole numbers as floats": cells(lambda cell: cell + ".0" if cell.isdigit() else cell),
    "a repeated header": lambda rows: [*rows[:2], rows[0], *rows[2:]],
}
FORMS = {
    "tsv": lambda rows: as_text(rows, "\t").encode(),
    "xlsx": lambda rows: as_xlsx([["notes"]], rows),
    "utf-8 with a mark": lambda rows: as_text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16, big-endian": lambda rows: codecs.BOM_UTF16_BE + as_text(rows).encode("utf-16-be"),
    "utf-16 with no mark": lambda rows: as_text(rows).encode("utf-16-le"),
    "decomposed accents": lambda rows: as_text(rows).replace("ü", "u\u0308").encode(),
    "windows-1252": lambda rows: as_text(commas(rows), ";", "\r\n").encode("cp1252"),
    "a sep line": lambda rows: ("sep=;\n" + as_text(rows, ";")).encode(),
    "quoted decimal commas": lambda rows: as_text(commas(rows), quoting=csv.QUOTE_ALL).encode(),
    "carriage returns": lambda rows: as_text(rows, end="\r").encode(),
}
plain = lambda rows: as_text(rows).encode()


def read(form=plain, text=CASE, **replaced):
    files = {name: Source(name, replaced.get(name[:-4]) or form(rows)) for name, rows in TABLES.items()}
    return parse_case(
        Source("case.toml", text if isinstance(text, bytes) else text.encode()),
        files.get,
        files["record.csv"],
    )


def assert_clean(case):
    assert case.observations == RECORD and case.system.components.names == ("15", "Schweißnaht Süd")
    assert case.system.components.variables.constants["stress_range"].tolist() == [50.5, 60]
    assert case.system.structure.table.tolist() == [281.5, 243.5, 157, 0]
    assert case_module.reading_doubts(case) == []


@pytest.fixture(scope="module")
def record():
    case = read()
    return lambda text: parse_observations(
        Source("r.csv", text if isinstance(text, bytes) else text.encode()),
        case.system,
        case.commissioned,
        case.units,
        Choices(),
    )[0]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_file(form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout(layout):
    assert_clean(read(lambda rows: plain(LAYOUTS[layout](rows))))


@given(st.sampled_from(list(FORMS)), st.lists(st.sampled_from(list(LAYOUTS)[2:]), unique=True), st.booleans())
def test_any_mix_of_them(record, form, layouts, titled):
    rows = TABLES["record.csv"]
    for layout in [*layouts, *["empty rows", "title rows"] * titled]:
        rows = LAYOUTS[layout](rows)
    assert record(FORMS[form](rows)) == RECORD


@given(
    st.binary(max_size=60)
    | st.text(',;"\n\t 015.mpinoe', max_size=40).map(lambda text: (HEADER + text).encode())
)
def test_any_bytes_give_rows_or_a_message(record, content):
    try:
        assert all(isinstance(row, rel.Observation) for row in record(content))
    except rel.InputError as error:
        assert str(error).startswith("r.csv")


@given(st.floats(-1e9, 1e9), st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]))
def test_a_number_in_any_locale(value, marks):
    text = f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
    assert number_and_unit(f"{text} kN", None) == (round(value, 2), "kN")


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("cp1250", "Łącznik"),
        ("cp1251", "Шов"),
        ("cp932", "溶接"),
        ("cp936", "焊缝"),
        ("cp950", "焊縫"),
        ("cp850", "Ø12"),
        ("mac-roman", "côté"),
    ],
)
def test_a_code_page_is_told_by_the_names_in_the_case(page, name):
    form = lambda rows: as_text(rows).replace("Schweißnaht Süd", name).replace("Süd", "2").encode(page)
    case = read(form, CASE.replace("Schweißnaht Süd", name).replace("Süd", "2"))
    assert case.system.components.names[1] == case.observations[1].component == name


@given(
    st.text("aB1 -üéØ°µ½£\u2013\u201c", min_size=1, max_size=8).map("A{}1".format),
    st.sampled_from(["", "MZ\n", "# coding: latin-1\n", "\x0b\n"]),
    st.sampled_from(["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
)
def test_a_short_text_comes_back_from_any_encoding(name, title, encoding):
    text = f"{title}name,stress\n{name},20\n"
    assert decode(Source("t.csv", text.encode(encoding))) == text


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("10,15,MPI,No indication,", (10, "15", "mpi", "none")),
        ("10,015,mpi,ND,-", (10, "15", "mpi", "none")),
        ("10,SCHWEISSNAHT  süd,mpi,Detected,n/a", (10, "Schweißnaht Süd", "mpi", "found")),
        ("10,15,sizing,measured,3.1 mm", (10, "15", "sizing", "measured", 3.1)),
        ("10,15,sizing,measured,0.31cm", (10, "15", "sizing", "measured", 3.1)),
        ("10,15,sizing,measured,1.250", (10, "15", "sizing", "measured", 1.25)),
        ("10,,,stood,1.2 MN", (10, None, None, "survived", 1200)),
        *((f"{when},15,mpi,none,", (19, "15", "mpi", "none")) for when in (
            "19 years", 2019, "2019-04-03", "2019-04-03 10:30:00", "25/04/2019", "04/25/2019", "03.04.2019",
            "3 Apr 2019", '"April 3, 2019"', "2019-04", "20190403",
        )),
        ("2020-02-15,15,mpi,none,", (20, "15", "mpi", "none")),
    ],
)  # fmt: skip
def test_the_usual_ways_to_write_a_row(record, row, expected):
    assert record(HEADER + row) == [rel.Observation(*expected)]


def test_other_rows_settle_what_one_leaves_open(record):
    year = lambda other: record(f"{HEADER}01/12/2019,15,mpi,none,\n{other},15,mpi,none,")[0].year
    assert (year("25/04/2019"), year("04/25/2019")) == (19, 18)
    value = lambda other: (
        record(HEADER.replace(",", ";") + f"9;;;survived;1.250\n8;;;survived;{other}")[0].value
    )
    assert (value("3.5"), value("3,5")) == (1.25, 1250)


def test_thousandths_in_another_column_settle_the_decimal_mark(record):
    value = lambda other: (
        record(f"year;component;method;result;value;remark\n9;;;survived;1,250;{other}")[0].value
    )
    assert value("0,500") == 1.25
    for no_proof in ("0.500", "3,4", "2,500"):
        with pytest.raises(rel.InputError, match="decimals or thousands"):
            value(no_proof)


def test_a_unit_in_the_header_or_in_its_own_column(record):
    assert record("Date,Hotspot,Method,Result,Value (cm)\n9,15,sizing,measured,0.31")[0].value == 3.1
    assert record(f"{HEADER[:-1]},unit\n9,15,sizing,measured,3100,\u00b5m")[0].value == 3.1
    assert record(f"{HEADER}[years],-,,,[cm]\n9,15,sizing,measured,0.31")[0].value == 3.1
    case = read(parts=b"name,stress [GPa]\n15,0.0505\nSchwei\xc3\x9fnaht S\xc3\xbcd,60 MPa")
    assert_clean(case)


def test_a_workbook_s_dates_and_numbers_are_exact(record):
    rows = [TABLES["record.csv"][0], [datetime.datetime(2019, 4, 3), 15, "sizing", "measured", 1.234]]
    assert record(as_xlsx(rows)) == [rel.Observation(19, "15", "sizing", "measured", 1.234)]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (HEADER + "03/04/2019,15,mpi,none,", "line 2: '03/04/2019' could have its day or its month first"),
        (HEADER + "03/04/19,15,mpi,none,", "four digits"),
        (HEADER + "2019-02-30,15,mpi,none,", "there is no date"),
        (HEADER + "1999,15,mpi,none,", "before the structure was commissioned"),
        (HEADER + "10.5,15,mpi,none,", "whole number"),
        (HEADER + "10,15,sizing,measured,3,1", "decimal comma"),
        (HEADER + '10,15,sizing,measured,"1,250"', "decimals or thousands"),
        (HEADER + "10,15,sizing,measured,3.1 kN", "cannot be turned into the case's mm"),
        (HEADER + "10,15,sizing,measured,~3", "plain number"),
        (HEADER + "10,15,sizing,measured,3-4", "plain number"),
        (HEADER + "10,15,mpi,dubious,", "unknown result"),
        (HEADER + "10,15.5,mpi,none,", "unknown component"),
        (HEADER + '10,"15,mpi,none,\n10,15,mpi,none,', "quotes"),
        ("year,component,method,value\n", "line 1: the header lacks result"),
        ("year,component,method,result,Result\n1,15,mpi,none,found", "there twice"),
        (b"\xd0\xcf\x11\xe0\xa1", "old or a protected Excel"),
        (as_xlsx(TABLES["record.csv"])[:900], "no whole xlsx"),
        (as_xlsx(TABLES["record.csv"], TABLES["record.csv"]), "this row is also in"),
        (
            as_xlsx([TABLES["record.csv"][0], [9, None, None, "survived", "=A1*2"]]),
            "row 2: value holds =A1.2, which has no saved value",
        ),
        (HEADER + "10,15,mpi,none,\n" * 300_000, "limit of 100,000 rows"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "bytes",
)
def test_what_is_unclear_is_refused(record, content, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        record(content)


def test_dates_and_units_need_the_case_to_say_so(tmp_path):
    for row, complaint in (
        ("2019,1,mpi,none,", "add commissioned"),
        ("9,1,sizing,measured,3 mm", r"\[units\]"),
    ):
        (tmp_path / "r.csv").write_text(HEADER + row)
        with pytest.raises(rel.InputError, match=complaint):
            rel.read_observations(tmp_path / "r.csv")


def test_sizes_are_refused_before_anything_is_built(record, monkeypatch):
    with zipfile.ZipFile(bomb := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(201 * 2**20))
    with pytest.raises(rel.InputError, match="unpacked, it passes the limit"):
        record(bomb.getvalue())
    for old, new, complaint in (
        ("years = 30", "years = 10_000_000", "to 500"),
        ('table = "parts.csv"', "count = 1_000_000_000", "to 5,000"),
    ):
        with pytest.raises(rel.InputError, match=complaint):
            read(text=CASE.replace(old, new))
    monkeypatch.setattr(case_module, "MAX_CASE_BYTES", 100)
    with pytest.raises(rel.InputError, match="a case may have"):
        read()


@pytest.mark.parametrize(
    "text",
    [
        CASE.replace("\n", "\r\n").encode("utf-8-sig"),
        CASE.encode("utf-16"),
        CASE.encode("cp1252"),
        CASE.replace("years =", "Years =").replace('"normal"', '"Normal"').replace("std = 0.2", "STD = 0.2"),
        CASE.replace("[15]", "[15.0]").replace("2000-07-30", '"30.07.2000"'),
    ],
    ids=["windows", "utf-16", "windows-1252", "letter case", "floats and dates"],
)
def test_the_case_file_gets_the_same_care(text):
    assert_clean(read(text=text))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("years", "yeras", "did you mean 'years'"),
        ("std = 0.2", "std = 0.2, corelation = 0.5", "did you mean 'correlation'"),
        ('law = "miner"', 'lwa = "miner"', "'law' is missing"),
        ("exponent = 3", "exponent = 3,5", "line 16.*decimals with a point"),
        ("exponent = 3", "exponent = 3 mm", "takes no unit"),
        ('"miner"', "\u201cminer\u201d", "straight quotes"),
        ("exponent = 3", "exponent = \"__import__('os').getcwd()\"", "must be a number"),
        ("exponent = 3", "exponent = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_in_the_case_file_gets_advice(old, new, complaint):
    with pytest.raises(rel.InputError, match=complaint):
        read(text=CASE.replace(old, new))


def test_a_name_like_a_formula_stays_text_and_comes_back(tmp_path):
    rows = [rel.Observation(1, name, "mpi", "none") for name in ("=1+1", "@a", "-2", "+b", "<script>")]
    (tmp_path / "r.csv").write_bytes(observations_as_csv(rows))
    written = [row[1] for row in csv.reader(io.StringIO((tmp_path / "r.csv").read_text()))]
    assert written[1:] == ["'=1+1", "'@a", "'-2", "'+b", "<script>"]
    assert rel.read_observations(tmp_path / "r.csv") == rows


@pytest.mark.parametrize("name", ["zayas-low", "girder-low"])
def test_a_case_s_files_stand_on_their_own(name, tmp_path):
    case = cases.load(name)
    for file, content in case_files(case).items():
        (tmp_path / file).write_bytes(content)
    again = rel.read_case(tmp_path / "case.toml")
    assert (
        again.observations == case.observations
        and again.system.components.names == case.system.components.names
    )
    assert sorted(mark.component for mark in again.drawing.marks) == list(
        range(len(case.system.components.names))
    )
    assert len(np.unique([mark.centre for mark in again.drawing.marks], axis=0)) == len(again.drawing.marks)
