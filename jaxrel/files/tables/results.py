"""The words in which a record says what was found, and whether the work was done."""

import re
from collections.abc import Mapping

from jaxrel.core.errors import require, unknown
from jaxrel.files.tables.cells import Names

NOT_INSPECTED = "not inspected"
PLANNED = "planned"
WORDS = {
    "none": "nd, n.d, n/d, no, nil, nothing, nothing found, none found, not found, not detected, undetected, "
    "none detected, nothing detected, nothing to report, negative, clear, clean, ok, okay, pass, passed, "
    "accept, accepted, acceptable, satisfactory, good, sound, intact, uncracked, crack free, "
    "nri, nad, nsd, nsi, ndd, nrd, ndf, no alarm, not flooded, unflooded, no flooding, dry",
    "found": "yes, detected, detection, indication, indications, indicated, crack, cracks, cracked, "
    "crack found, crack detected, crack indication, indication found, linear indication, "
    "relevant indication, relevant indications, defect, defect found, defect detected, flaw, "
    "fail, reject, rejected, not ok, nok, positive, alarm, flooded, partly flooded, "
    "partially flooded, flooding",
    "measured": "measurement, sized",
    "below": "under, less than",
    "above": "over, more than",
    "repaired": "repair, replaced, renewed, ground, ground out, grinding, rewelded, re welded",
    "survived": "stood, standing",
    NOT_INSPECTED: "not accessible, inaccessible, no access, not reached, not done, not performed, "
    "not tested, not examined, not completed, not carried out, unable to inspect, cancelled, canceled, "
    "aborted, skipped, postponed, deferred, void",
    PLANNED: "scheduled, proposed, upcoming, future, forecast, plan, to do, todo, to be done, "
    "to be inspected, not started, not yet done, not yet inspected, due, overdue, pending, tbd, tba",
}
_MEANINGS = {word: result for result, words in WORDS.items() for word in (result, *words.split(", "))}
_NOTHING = re.compile(
    r"no( (relevant|recordable|reportable|significant|apparent|visible))?"
    r" (crack|cracking|defect|flaw|indication|finding|detection|damage|anomaly|anomalies)s?"
    r"( (found|detected|observed|noted|seen))?"
)
_PLANNED_FOR = re.compile(r"(inspection )?(planned|scheduled)( (for|in) .*)?")


class Results:
    """Finds what a cell says. The case's `own` words come first."""

    def __init__(self, own: Mapping[str, str]) -> None:
        self._meanings = dict(_MEANINGS)
        for word, result in own.items():
            require(Names.key(result) in _MEANINGS, f"results: {unknown('result', result, WORDS)}")
            self._meanings[Names.key(word)] = _MEANINGS[Names.key(result)]

    def find(self, text: str) -> str | None:
        key = Names.key(text)
        if key in self._meanings:
            return self._meanings[key]
        return "none" if _NOTHING.fullmatch(key) else PLANNED if says_planned(text) else None


def says_planned(text: str) -> bool:
    """In words that can mean nothing else, unlike `pending`."""
    return _PLANNED_FOR.fullmatch(Names.key(text)) is not None
