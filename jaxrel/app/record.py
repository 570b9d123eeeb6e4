"""The record as the user gave it, so that it can be read afresh whenever the case changes."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxrel.core.errors import InputError, require
from jaxrel.files import Case
from jaxrel.files.case.reader import with_record
from jaxrel.files.tables.dates import FIRST_CALENDAR_YEAR, year_of_life
from jaxrel.files.tables.layout import Passed
from jaxrel.files.tables.reading import Reading, together
from jaxrel.files.tables.records import RECORD, parse_observations
from jaxrel.files.tables.table import REPEATED
from jaxrel.files.tables.text import Source
from jaxrel.observations import Observation

_REMOVED = "row removed in the app"


class Loaded(NamedTuple):
    """A table of the record."""

    source: Source
    commissioned: datetime.date | None  # when it was loaded
    named: bool = False  # by the case, whose choice of sheets then applies
    removed: frozenset[str] = frozenset()  # the places of rows


class GivenRecord(NamedTuple):
    tables: tuple[Loaded, ...] = ()
    entries: tuple[Observation, ...] = ()  # made by hand; their years may be calendar years

    @staticmethod
    def of(case: Case) -> "GivenRecord":
        reading = next((own for own in case.readings if own.kind == RECORD.rows), None)
        if reading is None or reading.source is None:
            return GivenRecord(entries=tuple(case.observations))
        named = reading.source in case.context.files.values()
        return GivenRecord((Loaded(reading.source, case.commissioned, named),))

    def read_into(self, case: Case) -> Case:
        """The case with this record, in the case's own calendar, units and words."""
        tables, reading = self._read_tables(case)
        rows = [*(row for own in tables for row in own), *(_entry(row, case) for row in self.entries)]
        return with_record(case, rows, reading)

    def without(self, case: Case, numbers: Collection[int]) -> "GivenRecord":
        """`numbers` count the rows as `read_into` gives them."""
        rows = self.read_into(case).observations
        staying = {_identity(row) for number, row in enumerate(rows) if number not in numbers}
        ticked = {(rows[number].source, rows[number]) for number in numbers}
        tables = []
        for table in self.tables:
            # A copy in another table goes too, or it would take the place of the row.
            read = _read_table(table, case)[0]
            gone = {
                row.source for row in read if (row.source, row) in ticked or _identity(row) not in staying
            }
            tables.append(table._replace(removed=table.removed | gone))
        first = len(rows) - len(self.entries)
        entries = [row for number, row in enumerate(self.entries, first) if number not in numbers]
        return GivenRecord(tuple(tables), tuple(entries))

    def _read_tables(self, case: Case) -> tuple[list[list[Observation]], Reading | None]:
        """What an earlier table or an entry has already is not counted again."""
        seen = {_identity(_entry(row, case)) for row in self.entries}
        tables = []
        accounts = []
        for table in self.tables:
            rows, reading = _read_table(table, case)
            rules = [
                _REMOVED if row.source in table.removed else REPEATED if _identity(row) in seen else None
                for row in rows
            ]
            tables.append([row for row, rule in zip(rows, rules, strict=True) if rule is None])
            seen.update(map(_identity, tables[-1]))
            accounts.append(_account(reading, rules))
        return tables, together(accounts) if accounts else None


def _read_table(table: Loaded, case: Case) -> tuple[list[Observation], Reading]:
    choices = case.context.record_choices
    choices = choices._replace(
        sheets=choices.sheets if table.named else (),
        # Years of the life that stand beside dates were counted from the old start.
        by_dates=table.commissioned not in (None, case.commissioned),
    )
    return parse_observations(table.source, case.system, case.commissioned, case.units, choices)


def _identity(row: Observation) -> tuple[Observation, datetime.date | None]:
    return row, row.date


def _account(reading: Reading, rules: Sequence[str | None]) -> Reading:
    """The reading, in which each row that has a rule is passed over."""
    pairs = list(zip(reading.rows, rules, strict=True))
    passed = [Passed(row[0], rule, []) for row, rule in pairs if rule is not None]
    repeated = rules.count(REPEATED)
    doubt = f"{reading.file}: the record had {repeated:,} of its rows already, and they count once"
    return replace(
        reading,
        rows=[row for row, rule in pairs if rule is None],
        passed=[*reading.passed, *passed],
        doubts=[*reading.doubts, doubt] if repeated else reading.doubts,
    )


def _entry(row: Observation, case: Case) -> Observation:
    """With its year of the life."""
    try:
        if row.date is not None and case.commissioned is not None:
            return replace(row, year=year_of_life(row.date, case.commissioned))
        if not isinstance(row.year, int) or row.year < FIRST_CALENDAR_YEAR:
            return row
        future = f"{row.year} is in the future; to try out a finding, give the year of the life"
        require(row.year <= datetime.date.today().year, future)
        return replace(row, year=year_of_life(row.year, case.commissioned))
    except InputError as error:
        raise InputError(f"{row.source or 'an entry'}: {error}") from error
