"""What `jaxrel states` prints: rows for the capacity table, and how much the states that it lacks matter."""

import sys

from jaxrel.files import Case
from jaxrel.files.exports.rows import as_csv
from jaxrel.files.tables.cells import Names
from jaxrel.files.tables.header import title_and_unit
from jaxrel.lifetime.pushovers import TOLERANCE, WantedStates


def print_states(case: Case, wanted: WantedStates) -> None:
    """The rows go to the standard output, in the columns of the case's table, with `capacity` left empty."""
    reading = next(reading for reading in case.readings if reading.kind == "capacities")
    header = [*reading.headers.values()][-1]
    members = Names("member", case.system.member_names)
    is_wide = set(map(members.find, header)) >= set(members.known)
    if not is_wide and "lost" not in (Names.key(title_and_unit(title)[0]) for title in header):
        header = ["lost", "capacity"]

    def cell(title: str, state: tuple[str, ...]) -> int | str:
        if is_wide:
            return "" if (name := members.find(title)) is None else int(name in state)
        return " + ".join(state) if Names.key(title_and_unit(title)[0]) == "lost" else ""

    rows = ([cell(title, state) for title in header] for state in wanted.states)
    print(as_csv(header, rows).decode("utf-8-sig").replace("\r\n", "\n"), end="")
    print(advice(case, wanted, reading.file), file=sys.stderr)


def advice(case: Case, wanted: WantedStates, file: str) -> str:
    said = f"The states that {file} does not list may change the probability by {wanted.doubt:.0%}."
    if wanted.doubt <= TOLERANCE:
        return f"{said} No more pushovers are needed."
    said += " Analyse those above, add their rows with the capacities, and run this again."
    if getattr(case.system.structure, "unlisted", None) != "fitted":
        said += ' With unlisted = "fitted" under [structure], far fewer will do.'
    return said
