"""A case file: a system, a target, costs and a record, in TOML. Reading one runs no code."""

import datetime
import re
import tomllib
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel.core.errors import AssumptionWarning, InputError, require, require_count
from jaxrel.core.storage import FilePath
from jaxrel.deterioration import Chloride
from jaxrel.files.case.changes import ChangeSection, GivingWaySection
from jaxrel.files.case.drawing import Drawing, Sketch, of_bars
from jaxrel.files.case.laws import components_by_law, joined, with_assumed_correlation
from jaxrel.files.case.loads import load_of
from jaxrel.files.case.methods import METHODS
from jaxrel.files.case.planning import CostsSection, PlanningSection, extended_life
from jaxrel.files.case.repairs import RepairSection
from jaxrel.files.case.schema import Context, Name, Section, at, parse, parse_kind, spelt, table_file
from jaxrel.files.case.structures import STRUCTURES
from jaxrel.files.tables.cells import Names
from jaxrel.files.tables.components import ComponentTable
from jaxrel.files.tables.dates import read_date
from jaxrel.files.tables.reading import Reading, without_sheets_of_others
from jaxrel.files.tables.records import RECORD, parse_observations
from jaxrel.files.tables.text import Source, decode
from jaxrel.fitting import CrackCalibration
from jaxrel.fitting.calibration.cracks import calibration_doubts
from jaxrel.lifetime import Assessment, System
from jaxrel.lifetime.model.changes import check_changes, check_stresses
from jaxrel.lifetime.model.checks import why_blind
from jaxrel.lifetime.model.components import MAX_COMPONENTS
from jaxrel.lifetime.model.system import MAX_YEARS
from jaxrel.lifetime.result import MEASURES, checked_target_beta
from jaxrel.observations import Observation
from jaxrel.planning import Costs
from jaxrel.structures import Girder

FORMAT = 1
MAX_CASE_BYTES = 4 * 2**20
_SLIPS = {
    "[\u201c\u201d\u201e\u2018\u2019]": "use straight quotes",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"=\s*\d+[/.]\d+[/.]\d": "write a date as YYYY-MM-DD",
    r"=\s*-?[\d.]+\s*[^\W\d_eE]": "a number takes no unit here; see [units]",
    r'"[^"]*\\': "write a path with / or in single quotes",
    r"=\s*[^\W\d_]": "put text in quotes",
}


class _Variant(NamedTuple):
    """One way to read a case that leaves the dependence among its hotspots open."""

    system: System
    calibrations: tuple[CrackCalibration, ...]


@dataclass(frozen=True)
class Case:
    """A case file's content.

    Attributes:
        name: Its title.
        system: The structure, with its components, load and methods.
        observations: The record.
        target_beta: The least acceptable reliability index, if it gives one.
        target_on: What that applies to: `annual`, `hazard` or `cumulative`.
        costs: They are for planning, and give the discounted risk.
        commissioned: The date on which year 1 begins.
        units: The model's unit of each quantity.
        plan_limits: What `[planning]` says, as arguments of `planning.plan`.
        calibrations: One for each law that starts from S-N lives.
        dependence: Which model of it `assess_case` took and why, if the case left that open.
        weakest: From `assess_case`, if the capacity table has the rule `product`: a rough assessment in which
            the unlisted states are as weak as the listed ones allow.
    """

    name: str
    system: System
    observations: list[Observation]
    target_beta: float | None
    costs: Costs | None
    commissioned: datetime.date | None
    units: dict[str, str]
    drawing: Drawing | None = field(repr=False)  # where the components are, if the case says
    source: Source = field(repr=False)  # the case file as it was read
    context: Context = field(repr=False)  # the tables that it refers to
    target_on: str = "annual"
    readings: tuple[Reading, ...] = field(repr=False, default=())  # the account of each table
    plan_limits: dict[str, Any] = field(default_factory=dict)
    calibrations: tuple[CrackCalibration, ...] = field(repr=False, default=())
    dependence: str | None = None
    weakest: Assessment | None = field(repr=False, default=None)
    _variants: dict[str, _Variant] = field(repr=False, default_factory=dict)


def alternatives(case: Case) -> dict[str, Case]:
    """The case with correlated and with independent hotspots, if it leaves that open; otherwise nothing."""
    if not any(case.system is variant.system for variant in case._variants.values()):
        return {}
    return {
        name: replace(case, **variant._asdict(), dependence=None) for name, variant in case._variants.items()
    }


def reading_doubts(case: Case) -> list[str]:
    of_tables = [doubt for reading in case.readings for doubt in reading.doubts]
    return of_tables + [doubt for fit in case.calibrations for doubt in calibration_doubts(fit)]


def check_methods(case: Case, names: Iterable[str | None]) -> None:
    """Refuse, by its key, any of these methods that reads what no law of the case has."""
    for name in dict.fromkeys(names):
        if name in case.system.methods and (why := why_blind(case.system, name)):
            raise InputError(f"{case.source.name}: key methods.{name}: this method {why}")


def with_record(case: Case, observations: list[Observation], reading: Reading | None = None) -> Case:
    """The case with another record, and with the account of the table that gave it, if one did."""
    others = [own for own in case.readings if own.kind != RECORD.rows]
    return replace(
        case, observations=observations, dependence=None, readings=(*others, *filter(None, [reading]))
    )


def read_record(case: Case, source: Source) -> tuple[list[Observation], Reading]:
    """A table that is not the case's own: the case's words apply to it, but not the names of its sheets."""
    choices = case.context.record_choices._replace(sheets=())
    return parse_observations(source, case.system, case.commissioned, case.units, choices)


class _CaseSection(Section):
    format: int
    name: str | None = None
    years: int
    commissioned: Any = None
    target_beta: float | None = None
    target_on: str = "annual"
    observations: Any = None
    units: dict[str, str] = {}  # noqa: RUF012 (pydantic copies it)
    components: Any
    deterioration: Any
    structure: Any
    load: Any = 0.0
    load_combination: str | None = None
    methods: dict[str, Any] = {}  # noqa: RUF012
    repairs: dict[str, Any] = {}  # noqa: RUF012
    changes: list[Any] = []  # noqa: RUF012
    costs: Any = None
    planning: Any = None
    drawing: Any = None


class _ComponentsSection(Section):
    count: int | None = None
    names: list[Name] | None = None
    table: Any = None

    def fill(self, context: Context) -> None:
        require(len(self.model_fields_set) == 1, "give one of count, names and table")
        if self.table is not None:
            with at("table"):
                name, choices = table_file(self.table)
            context.table = ComponentTable(context.file(name), choices, context.words, context.record_choices)
            context.names = context.table.names
        elif self.names is not None:
            context.names = self.names
        else:
            context.names = [str(i + 1) for i in range(require_count("count", self.count, 1, MAX_COMPONENTS))]
        require_count("the number of components", len(context.names), 1, MAX_COMPONENTS)
        require(len(set(context.names)) == len(context.names), "a component is named twice")


def read_case(path: FilePath, *, observations: FilePath | None = None, until: int | None = None) -> Case:
    """The case in a TOML file, with its tables.

    Whatever a table has that was left out and may matter is raised as an `AssumptionWarning`.

    Args:
        path: The case file.
        observations: A table that replaces the record which the case names.
        until: A later end of the life than the case's `years`: a year of the life, or a calendar year.

    Raises:
        InputError: If a file cannot be read. The message names the place and the cause.

    Examples:
        >>> case = rel.examples.load("jacket")  # as `rel.read_case("case.toml")` would
        >>> len(case.system.components.names), len(case.observations)
        (120, 78)
    """

    def beside(name: str) -> Source:
        return Source.at(Path(path).parent / name.replace("\\", "/"))

    case = parse_case(
        Source.at(path), beside, None if observations is None else Source.at(observations), until
    )
    for doubt in reading_doubts(case):
        warnings.warn(doubt, AssumptionWarning, stacklevel=2)
    return case


def parse_case(
    source: Source,
    open_table: Callable[[str], Source],
    record: Source | None = None,
    until: int | None = None,
) -> Case:
    """It reads nothing but what `open_table` gives for the names in the case."""
    require(
        len(source.content) <= MAX_CASE_BYTES, f"{source.name}: a case may have {MAX_CASE_BYTES >> 20} MB"
    )
    text = decode(source)
    try:
        table = _toml(text)
        version = table.get("format", FORMAT)
        require(
            version == FORMAT, f"it has format {version!r}, and this version of jaxrel reads format {FORMAT}"
        )
        case = parse(_CaseSection, table)
        with at("observations"):
            record_file, choices = table_file(case.observations or "", of_results=True)
        context = Context(open_table, case.units, re.findall(r"\w+", text), choices)
        with at("commissioned"):
            commissioned = _date(case.commissioned)
        with at("years"):
            context.years = require_count("it", case.years, 1, MAX_YEARS)
        context.until = extended_life(context.years, until, commissioned)
        variants, drawing = _systems(case, context)
        system, calibrations = next(iter(variants.values()))
        with at("target_beta"):
            target_beta = checked_target_beta(case.target_beta, "it")
        with at("target_on"):
            target_on = spelt("measure", case.target_on, MEASURES)
        with at("costs"):
            costs = None if case.costs is None else parse(CostsSection, case.costs).build(context, system)
        with at("planning"):
            planning = None if case.planning is None else parse(PlanningSection, case.planning)
            limits = {} if planning is None else planning.build(context, system, costs, commissioned)
        with at("observations"):
            own_record = context.file(record_file) if record is None and record_file else None
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from error
    read = Case(
        name=case.name or Path(source.name).stem,
        system=system,
        observations=[],
        target_beta=target_beta,
        costs=costs,
        commissioned=commissioned,
        units=case.units,
        drawing=drawing,
        source=source,
        context=context,
        target_on=target_on,
        plan_limits=limits,
        calibrations=calibrations,
        _variants=variants if len(variants) > 1 else {},
        readings=tuple(filter(None, [context.table.reading() if context.table else None, *context.readings])),
    )
    if own_record is not None:
        read = with_record(read, *parse_observations(own_record, system, commissioned, case.units, choices))
    elif record is not None:
        read = with_record(read, *read_record(read, record))
    check_methods(read, (row.method for row in read.observations if row.result != "repaired"))
    return replace(read, readings=without_sheets_of_others(read.readings))


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        advice = next((f": {remedy}" for slip, remedy in _SLIPS.items() if re.search(slip, line)), "")
        raise InputError(f"{error}{advice}") from error


def _date(value: Any) -> datetime.date | None:
    """A year alone stands for its middle."""
    if value is None:
        return None
    date = read_date(f"{value}-07-01" if re.fullmatch(r"\d{4}", str(value)) else str(value), None)
    require(date is not None, f"this must be a date such as 1998-06-30, or a year, not {value!r}")
    return date


def _systems(case: _CaseSection, context: Context) -> tuple[dict[str, _Variant], Drawing | None]:
    """The system, or both if the dependence is open; and its drawing."""
    with at("components"):
        parse(_ComponentsSection, case.components).fill(context)
    with at("deterioration"):
        parts = components_by_law(case.deterioration, context)
        components = joined(parts, context)
    with at("load"):
        load = load_of(case.load, case.load_combination)
    methods = {}
    for name, table in case.methods.items():
        with at("methods", name):
            methods[name] = parse_kind(METHODS, table).build(context)
    repairs = {}
    for name, table in case.repairs.items():
        with at("repairs", name):
            repairs[name] = parse(RepairSection, table).build(components, context)
            same = Names("method", methods).find(name) is not None
            require(not same, "this names both a method and a repair: rename one")
    changes = []
    for number, table in enumerate(case.changes, 1):
        with at("changes", str(number)):
            changes.append(parse(ChangeSection, table).build(context))
            check_changes(changes[-1:], context.until)  # here, so that a refusal names this key
            check_stresses(components, changes[-1])
    with at("structure"):
        giving_way, of_its_type = GivingWaySection.taken_from(case.structure)
        section = parse_kind(STRUCTURES, of_its_type)
        structure = giving_way.of_structure(section.build(context), components)
        suited = isinstance(components.law, Chloride) or not isinstance(structure, Girder)
        require(suited, "a girder needs the share of steel lost, which only the law 'chloride' gives")
        rest: dict[str, Any] = {"methods": methods, "repairs": repairs, "changes": changes}
        rest["redistribution"] = section.moving_load(context)
        system_of: Any = partial(System, structure=structure, load=load, years=context.until, **rest)
        system = system_of(giving_way.of_components(components, context))
    with at("drawing"):
        sketch = None if case.drawing is None else parse(Sketch, case.drawing)
        drawing = section.drawing(system) if sketch is None else of_bars(system, **dict(sketch))
    as_written = _Variant(system, tuple(context.calibrations))
    if len(context.unstated) < 2:
        return {"stated": as_written}, drawing
    with at("deterioration"):
        hotspots, calibrations = with_assumed_correlation(parts, context)
    hotspots = giving_way.of_components(hotspots, context)
    return {"correlated": _Variant(system_of(hotspots), calibrations), "independent": as_written}, drawing
