"""Every cell of a table is used, passed over by a rule, or reported."""

import copy
import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from openpyxl.styles import Font
from openpyxl.worksheet.formula import ArrayFormula

import jaxrel as rel
from jaxrel.cli.check import account
from jaxrel.files.case.reader import parse_case, reading_doubts
from jaxrel.files.exports.bundle import case_files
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
repairs.weld-toe-dressing = {{ renews = ["log10_k"] }}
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
    "members": {
        "components": '{ table = "table" }',
        "structure": '{ type = "parallel", members = { column = "member" } }',
    },
    "capacities": {
        "components": '{ names = ["N1", "N2", "N3"] }',
        "structure": '{ type = "table", capacities = "table" }',
    },
}
COLUMNS = ["year", "component", "method", "result", "value"]
HEADER = ",".join(COLUMNS)
EMPTY_TEXT = "=TRIM(Z9)"  # a formula whose saved value is empty text
STRUCK = "struck through"  # in the place of a cell's format
NEXT_YEAR = datetime.date.today().year + 1
TOMORROW = datetime.date.today() + datetime.timedelta(1)
DONE = "10,N1,mpi,none,"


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
                if style == STRUCK:
                    written.font = Font(strike=True)
                elif style:
                    written.number_format = style
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(saved := io.BytesIO())
    return patched(saved.getvalue(), ("><f>TRIM.Z9.", ' t="str"><f>TRIM(Z9)'))


def patched(book, *changes):
    """The workbook with each pattern in its XML replaced, as other programs write it."""
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            for pattern, replacement in changes:
                content = re.sub(pattern, replacement, content)
            new.writestr(name, content)
    return edited.getvalue()


def proof_load(cell):
    return xlsx(COLUMNS, [10, None, None, "survived", cell])


def calculated(saved, settings, formula="=B9*2"):
    """A proof load from a formula, with this saved value and these settings of the calculation."""
    return patched(
        proof_load(formula), (r"<v ?/>|<v></v>", f"<v>{saved}</v>"), ('fullCalcOnLoad="1"', settings)
    )


def struck(*cells):
    return [(cell, STRUCK) for cell in cells]


def with_runs(book, runs):
    """The cell `X` becomes these runs of text, in a table of shared strings as Excel keeps them."""
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    cell = '"inlineStr"><is><t>X</t></is>', '"s"><v>0</v>'
    listed = "</Types>", f'<Override PartName="/xl/texts.xml" ContentType="{kind}"/></Types>'
    with zipfile.ZipFile(content := io.BytesIO(patched(book, cell, listed)), "a") as archive:
        space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        archive.writestr("xl/texts.xml", f'<sst xmlns="{space}"><si>{runs}</si></sst>')
    return content.getvalue()


def strict(book):
    pattern = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    return patched(book, (pattern, r"http://purl.oclc.org/ooxml/\1/"))


def read(role, content, **keys):
    source = Source("table", content if isinstance(content, bytes) else content.encode())
    return parse_case(
        Source("case.toml", CASE.format(**PLAIN | ROLES[role] | keys).encode()), lambda _: source
    )


def understood(case):
    """The rows as they were read, without their places, their dates, and the empty cells at their ends."""
    (reading,) = case.readings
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
    "thousands of newtons": ("record", proof_load((2_500_000, '#,##0," kN"')), "10 - - survived 2500"),
    "thousands of kilonewtons": ("record", proof_load((2500, '0.0," MN"')), "10 - - survived 2500"),
    "millions, escaped": ("record", proof_load((2_540_000, r"0.0,,\ \M\N")), "10 - - survived 2540"),
    "a suffix for thousands": ("record", proof_load((2500, '0.0,"k"')), "10 - - survived 2500"),
    "a suffix for millions": ("record", proof_load((2_500_000, '0.0,,"M"')), "10 - - survived 2.5e+06"),
    "a separator of thousands": ("record", proof_load((2500, '#,##0.0_);(#,##0.0)')), "10 - - survived 2500"),
    "a unit as a currency": ("record", proof_load((2.5, "0.0 [$MN-409]")), "10 - - survived 2500"),
    "a format with conditions": ("record", xlsx(COLUMNS, *([year, None, None, "survived", (load, '[>=1000]0.0," MN";0" kN"')] for year, load in ((9, 900), (10, 2500)))), "9 - - survived 900; 10 - - survived 2500"),
    "a limit in the format": ("record", xlsx(COLUMNS, [10, "N1", "sizing", "measured", (1, '"<"0.0')]), "10 N1 sizing below 1"),
    "a word in a year's format": ("record", xlsx(COLUMNS, [(10, '0"th"'), "N1", "mpi", "none"]), "10 N1 mpi none"),
    "a year in a date's format": ("record", xlsx(COLUMNS, [(2010, "yyyy-mm-dd"), "N1", "mpi", "none"], [(9, "d/m/yy"), "N1", "mpi", "none"]), "10 N1 mpi none; 9 N1 mpi none"),
    "percent as text": ("share", xlsx(["name", "share"], ["N1", (15, '0"%"')], ["N2", (15, r"0\%")], ["N3", (0.15, "0%")]), "N1 0.15; N2 0.15; N3 0.15"),
    "a formula that a program calculated": ("record", calculated(900, 'fullCalcOnLoad="1"'), "10 - - survived 900"),
    "a formula that Excel found to be 0": ("record", calculated(0, ""), "10 - - survived 0"),
    "a corrected cell": ("record", with_runs(proof_load("X"), "<r><rPr><strike/></rPr><t>9</t></r><r><t>700</t></r>"), "10 - - survived 700"),
    "a struck remark": ("record", xlsx([*COLUMNS, "remarks"], [10, "N1", "mpi", "none", None, ("wet", STRUCK)]), "10 N1 mpi none"),
    "strict Open XML": ("record", strict(proof_load(900)), "10 - - survived 900"),
    "too small a stated size": ("record", patched(proof_load(900), ("A1:E2", "A1:A1")), "10 - - survived 900"),
    "a lost print area": ("record", patched(proof_load(900), ("<definedNames ?/>", '<definedNames><definedName name="_xlnm.Print_Titles" localSheetId="0">#N/A</definedName></definedNames>')), "10 - - survived 900"),
    "found with a size": ("record", f"{HEADER}\n10,N1,sizing,found,3.1", "10 N1 sizing measured 3.1"),
    "found with a depth": ("record", "year,component,method,result,depth (cm)\n10,N1,sizing,crack,0.6", "10 N1 sizing measured 6"),
    "found at a depth of water": ("record", "year,component,method,result,depth\n10,N1,sizing,crack,42\n10,N2,mpi,none,40", "10 N1 sizing found; 10 N2 mpi none"),
    "none with 0": ("record", f"{HEADER}\n10,N1,mpi,none,0\n10,N2,mpi,ND,0.0 mm", "10 N1 mpi none; 10 N2 mpi none"),
    **{word: ("record", f"{HEADER}\n10,N1,mpi,{word},", "10 N1 mpi none") for word in ("OK", "Pass", "NSD", "No relevant indications", "no defects found.")},
    "ground": ("record", f"{HEADER}\n10,N1,,ground,\n11,N1,,Weld toe dressing,", "10 N1 - repaired; 11 N1 weld-toe-dressing repaired"),
    "tonnes": ("record", f"{HEADER}\n9,,,survived,100 t\n10,,,survived,200 tonnes", "9 - - survived 980.665; 10 - - survived 1961.33"),
    "units under another title": ("record", f"{HEADER},Einheit\n10,N1,sizing,measured,3,cm", "10 N1 sizing measured 30"),
    "a title about other lengths": ("record", f"All elevations in m\n{HEADER}\n10,N1,sizing,measured,3", "10 N1 sizing measured 3"),
    "a repair in a column and in its own row": ("record", f"{HEADER},action\n15,N1,mpi,found,,ground out\n15,N1,,repaired,,", "15 N1 mpi found; 15 N1 - repaired"),
    "finished work": ("record", f"{HEADER},status\n{DONE},Completed\n10,N2,mpi,found,,open", "10 N1 mpi none; 10 N2 mpi found"),
    "today, and a late year of the life": ("record", f"{HEADER}\n{datetime.date.today()},N1,mpi,none,\n900,N1,mpi,none,", f"{round((datetime.date.today() - datetime.date(2000, 6, 30)).days / 365.25)} N1 mpi none; 900 N1 mpi none"),
    "two inspections in a year": ("record", f"{HEADER},report\n{DONE},A7\n{DONE},A9\n2011-05-01,N2,mpi,none,,\n2011-08-01,N2,mpi,none,,", "10 N1 mpi none; 10 N1 mpi none; 11 N2 mpi none; 11 N2 mpi none"),
    **{f"members joined by {joint!r}": ("capacities", f'lost,capacity\nintact,300\n"N1{joint}N2",100', "intact 300; N1 + N2 100") for joint in (", ", " & ", ";", " and ", "/", " ")},
    "members without quotes": ("capacities", "lost,capacity\nintact,300\nN1, N2, N3,100", "intact 300; N1 + N2 + N3 100"),
    "members that only look alike": ("members", xlsx(["name", "member"], ["Su\u0308d\u00a02", "M1"], ["B", "M1\u200b"]), "Süd 2 M1; B M1"),
    "full-width signs": ("record", f"{HEADER}\uff08cm\uff09\n10,N1,sizing,measured,\uff10\uff0e\uff13", "10 N1 sizing measured 3"),
    "members that are alike": ("members", "name,member\nA,1-11\nB,11-1\nC,M1.1\nD,M11\nE,EL+5\nF,EL-5\nG,M10\nH,M1", "A 1-11; B 11-1; C M1.1; D M11; E EL+5; F EL-5; G M10; H M1"),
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
    "a formula saved as 0": ("record", calculated(0, 'fullCalcOnLoad="1"'), r"row 2: value holds =B9.2, which has no saved value.*cell E2"),
    "an array saved as 0": ("record", patched(xlsx(COLUMNS, [9, None, None, "not done", ArrayFormula("E2:E3", "=X1:X2")], [10, None, None, "survived", 0])), "row 3: value holds =X1:X2"),
    "a calculation that was left undone": ("record", calculated(900, 'calcMode="manual" calcCompleted="0"'), "or an old one"),
    "thousands of no unit": ("record", proof_load((2_500_000, "#,##0,")), "holds 2500000, which its format shows as 2500"),
    "an unknown unit in the format": ("record", proof_load((250, '0" tons"')), "'tons' is no unit"),
    "one struck cell": ("record", proof_load((900, STRUCK)), r"900, which is struck through \(cell E2"),
    "a finding in the future": ("record", f"{HEADER}\n{NEXT_YEAR},N1,mpi,found,", "line 2: it has a finding, but .* is in the future"),
    "a planned finding": ("record", f"{HEADER},status\n10,N1,mpi,found,,planned", "line 2: it has a finding, but is marked as planned"),
    "a repair in a column": ("record", f"{HEADER},action\n15,N1,mpi,found,,ground out", "line 2: action 'ground out' tells of a repair"),
    "a footnote without a colon": ("names", "name\nN1\nN2\n\nsee drawing", "line 5: .* looks like a footnote"),
    "more losses in another column": ("capacities", "lost,also lost,capacity\nintact,,100\nN1,N2,40", "line 3: the column 'also lost' names the member 'N2'"),
    "a repair as the status": ("record", f"{HEADER},status\n15,N1,mpi,found,,repaired", "line 2: status 'repaired' tells of a repair"),
    "a ticked repair": ("record", f"{HEADER},Repaired?\n15,N1,mpi,found,,yes", "line 2: .* tells of a repair"),
    "digits in the remarks": ("record", f"{HEADER},remarks\n10,N1,sizing,measured,3,9", "line 2: 3,9 seems to have a decimal comma"),
    "units in a title": ("record", f"All depths in inches\n{HEADER}\n10,N1,sizing,measured,3", "line 3: .* line 1 speaks of inches"),
    "rows above the header": ("record", f"5,N2,mpi,found,\n{HEADER}\n{DONE}", "line 1 is a row of the table above the header"),
    "a date in another year": ("record", f"{HEADER},date\n8,N1,mpi,none,,2018-05-01", "line 2: the date 2018-05-01 is not in year 8"),
    **{f"the member {slip}": ("members", f"name,member\nA,{slip}\nB,M1\nC,M1", f"line 2: member '{slip}' is likely a slip for 'M1'") for slip in ("M-1", "M 1", "m01", "M.1", "MO1")},
    "a mistyped group": ("groups", "name,yard\nA,Leg A\nB,LegA", "line 3: yard 'LegA' is likely a slip for 'Leg A'"),
    "a capacity above the intact one": ("capacities", "lost,capacity\nintact,100\nN1,70\nN2,380", r"line 4: the capacity rises with damage: it is 380 with N2 lost, but 100 when intact \(see also table, line 2"),
    "a capacity above that of fewer losses": ("capacities", "lost,capacity\nintact,100\nN1 + N2 + N3,80\nN2,38", "line 3: .* but 38 with only N2 lost"),
    "two capacities of a state": ("capacities", "lost,capacity\nintact,100\nN1+N2,70\nN2+N1,60", "line 4: this state is also in .*line 3"),
    "a title that may be the header": ("names", "Name,Platform Alpha\nHotspot,stress\nN1,20", "line 2: this looks like a header too"),
    "two sheets of components": ("names", xlsx(a=[["name"], ["N1"]], b=[["name"], ["N2"]]), "name one in the case"),
}  # fmt: skip
DOUBTED = {
    "depths": ("record", "year,component,method,result,depth (mm)\n15,N1,mpi,found,6", r"'depth \(mm\)' was left out"),
    "lengths": ("record", f"{HEADER},length\n15,N1,mpi,found,,45\n15,N2,mpi,none,,", "'length' was left out"),
    "repairs": ("record", f"{HEADER},action\n15,N1,mpi,found,,grind next year", "may tell of a repair"),
    "a size from a method that only detects": ("record", f"{HEADER}\n15,N1,mpi,found,6", "line 2: 6 was left out, and the row read as 'found'"),
    "an unknown status": ("record", f"{HEADER},status\n{DONE},geplant", "'geplant' was taken for finished work"),
    "planned in another column": ("record", f"{HEADER},kind\n{DONE},scheduled", "may say that the work is only planned"),
    "a misspelt member": ("members", "name,member\nA,brace 1\nB,barce 1\nC,brace 2", "line 3: member 'barce 1' is likely a slip for 'brace 1'"),
    "no access": ("record", f"{HEADER}\n8,N1,mpi,not accessible,", "no information comes from 1 of the rows.*line 2"),
    "a ticked plan": ("record", f"{HEADER},Planned?\n{DONE},yes", "may say that the work is only planned"),
}  # fmt: skip
KEPT = {"record": "10 N1 mpi none", "names": "N1", "capacities": "intact 300"}
DROPPED = {
    "next year": ("record", f"{HEADER}\n{DONE}\n{NEXT_YEAR},N2,mpi,none,", "1 row dated in the future"),
    "tomorrow, with no result yet": ("record", f"{HEADER}\n{DONE}\n{TOMORROW},N2,,,", "1 row dated in the future"),
    "a future date beside the year": ("record", f"{HEADER},date\n{DONE},\n27,N2,,repaired,,{TOMORROW}", "1 row dated in the future"),
    "a workbook's future date": ("record", xlsx(COLUMNS, [10, "N1", "mpi", "none"], [TOMORROW, None, None, "survived"]), "1 row dated in the future"),
    "a planned status": ("record", f"{HEADER},Status\n{DONE},done\n12,N2,mpi,none,,Planned\n12,N3,,repaired,,to do", "2 planned rows"),
    "a planned result": ("record", f"{HEADER}\n{DONE}\nTBD,N2,mpi,scheduled,", "1 planned row"),
    "a planned remark": ("record", f"{HEADER},remarks\n{DONE},as planned\n12,N2,mpi,none,,planned for May", "1 planned row"),
    "not done": ("record", f"{HEADER},Done?\n{DONE},yes\n12,N2,mpi,none,,no", "1 planned row"),
    "a cancelled status": ("record", f"{HEADER},status\n{DONE},\n12,N2,mpi,none,,cancelled", "1 row not inspected"),
    "a sheet of plans": ("record", xlsx(Done=[COLUMNS, [10, "N1", "mpi", "none"]], Planned=[COLUMNS, [12, "N2", "mpi", "none"]]), "1 planned row"),
    "a struck inspection": ("record", xlsx(COLUMNS, [10, "N1", "mpi", "none"], struck(12, "N2", "mpi", "none")), "1 struck-through row"),
    "a row struck beside a merged year": ("record", xlsx(COLUMNS, [10, "N1", "mpi", "none"], [None, *struck("N2", "mpi", "none")], merged=["A2:A3"]), "1 struck-through row"),
    "a name struck as text": ("names", with_runs(xlsx(["name"], ["N1"], ["X"]), "<r><rPr><strike/></rPr><t>N2</t></r>"), "1 struck-through row"),
    "a struck capacity": ("capacities", xlsx(["lost", "capacity"], struck("intact", 350), ["intact", 300]), "1 struck-through row"),
    "a row pasted twice": ("record", f"{HEADER}\n{DONE}\n{DONE}\n10,n1,MPI,ND,", "2 repeated rows"),
    "a row pasted beside running numbers": ("record", f"No.,{HEADER},remarks\n1,{DONE},calm\n2,{DONE},calm", "1 repeated row"),
    "a capacity pasted twice": ("capacities", "lost,capacity\nintact,300\nintact,300", "1 repeated row"),
}  # fmt: skip


@pytest.mark.parametrize("name", DROPPED)
def test_what_is_dropped_is_said(name):
    role, content, count = DROPPED[name]
    case = read(role, content)
    assert understood(case) == KEPT[role] and f"(left out: {count}" in case.readings[0].in_a_line()
    (said,) = reading_doubts(case)
    assert re.search(r"(line|row) \d", said)


@pytest.mark.parametrize(
    ("role", "key", "content", "right"),
    [
        ("members", "member", "name,member\nA,EL5\nB,EL-5", "A EL5; B EL-5"),
        ("record", "status", f"{HEADER},status\n{DONE},planned", "10 N1 mpi none"),
        ("record", "date", f"{HEADER},date\n{DONE},{TOMORROW}", "10 N1 mpi none"),
        ("record", "action", f"{HEADER},action\n10,N1,mpi,found,,ground", "10 N1 mpi found"),
    ],
)
def test_an_ignored_column_is_not_judged(role, key, content, right):
    table = f'{{ file = "table", ignore = ["{key}"] }}'
    keys = (
        {"observations": f"observations = {table}"}
        if role == "record"
        else {"components": f"{{ table = {table} }}"}
    )
    case = read(role, content, **keys)
    assert (understood(case), reading_doubts(case)) == (right, [])


def test_two_units_cannot_both_be_that_of_the_case(tmp_path):
    (tmp_path / "r.csv").write_text(f"{HEADER},unit\n9,a,ut,measured,3,mm\n10,a,ut,measured,0.2,in")
    with pytest.raises(rel.InputError, match="line 3: value is in in here and in mm above"):
        rel.read_observations(tmp_path / "r.csv")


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
        case.readings[0].in_a_line()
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
    assert reading_doubts(case) == [] and [reading.other_sheets for reading in case.readings] == [["Alt"]] * 2
    for name, content in case_files(case).items():
        (tmp_path / name).write_bytes(content)
    for each in (case, rel.read_case(tmp_path / "case.toml")):
        assert each.system.components.names == ("N1", "N2")
        assert each.observations == [
            rel.Observation(15, "N1", None, "repaired"),
            rel.Observation(15, "N1", "sizing", "measured", 2),
        ]
        assert [row.date.month for row in each.observations] == [3, 9]


def test_a_long_sheet_is_refused_before_its_end_is_parsed():
    book = patched(xlsx(["name"], *([f"N{i}"] for i in range(7000))), ("</sheetData>", "<"))
    with pytest.raises(rel.InputError, match="limit of 5,000 rows"):
        read("names", book)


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
@pytest.mark.parametrize(
    ("new", "book"),
    [
        *((new, False) for new in ("7", "in", "A", "above", "# 1", "hotspot")),
        ("0.25", True),
        ("2011-01-02", True),
    ],
)
@pytest.mark.long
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
