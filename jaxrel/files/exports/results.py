"""Results as CSV, for a spreadsheet."""

import numpy as np

from jaxrel.files.exports.rows import as_csv
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.result import FORMAT, index_of
from jaxrel.planning import Plan
from jaxrel.planning.deciding import plans

ASSESSMENT_HEADER = "quantity", "component", "year", "probability", "lower", "upper", "beta", "format"
PLAN_HEADER = "year", "component", "method", "repair_from", "format"


def assessment_as_csv(result: Assessment) -> bytes:
    data = result.to_dict()
    parts = ("probability", "lower", "upper")
    bands = [(name, None, data[name]) for name in ("annual", "cumulative", "hazard")]
    bands += [("component", name, band) for name, band in data["components"].items()]
    bands += [
        ("member", name, band)
        for name, band in data["members"].items()
        if data["components"].get(name) != band
    ]

    def index(chance: float) -> float | None:
        return index_of(chance) if 0 < chance < 1 else None

    rows = [
        (quantity, component, year, *numbers, index(numbers[0]), FORMAT)
        for quantity, component, band in bands
        for year, *numbers in zip(
            np.asarray(result.years).tolist(), *(band[part] for part in parts), strict=True
        )
    ]
    return as_csv(
        ASSESSMENT_HEADER,
        [*rows, ("evidence", None, None, *(data["evidence"][p] for p in parts), None, FORMAT)],
    )


def plan_as_csv(plan: Plan) -> bytes:
    """What is done if nothing is found. A repair stands under `method`, as in a record."""
    rows = [(*row, plan.thresholds.get(row.method), plans.FORMAT) for row in plan.inspections]
    for name in plan.rules.first if plan.rules else ():
        assert plan.rules is not None
        repairs = (step for step in plan.rules.if_nothing_is_found(name) if step.is_repair)
        rows += [(step.year, name, step.action, None, plans.FORMAT) for step in repairs]
    return as_csv(PLAN_HEADER, sorted(rows, key=lambda row: row[0]))
