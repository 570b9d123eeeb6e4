"""How a case's stress, cycles and load change over the years, and what its walls lose, in words."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxrel.deterioration.changing import changing_part, factor_name
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.deterioration.reserve import RESERVE
from jaxrel.files import Case
from jaxrel.report.wording import when

_ALIKE = 1e-5  # between the load's growth in two years


def changes_in_words(case: Case, whose: Callable[[np.ndarray], str]) -> Iterator[str]:
    """`whose` names the components at some places."""
    components = case.system.components
    law = components.law
    count = len(components.names)
    parts = [changing_part(one) for one in (law.laws if isinstance(law, MixedLaws) else [law])]
    of_component = [
        parts[number] for number in (law.of_component if isinstance(law, MixedLaws) else [0] * count)
    ]
    places = np.flatnonzero([part is not None for part in of_component])
    for step in next((part.factors for part in parts if part is not None), ()):
        factors = np.broadcast_to(np.asarray(components.variables.constants[factor_name(*step)]), count)[
            places
        ]
        for factor in np.unique(factors[factors != 1]):
            what = "stress" if step.quantity == "stress" else "number of cycles"
            size = (
                f"{factor:.4g} times that of the year before"
                if step.yearly
                else f"{factor:.3g} times that before"
            )
            those = whose(places[factors == factor])
            yield f"From {when(case, step.year)} on, the {what} of {those} is {size}."
    if (corroding := np.flatnonzero([part is not None and part.corrodes for part in of_component])).size:
        yield f"The stress of {whose(corroding)} rises as the wall corrodes."
    if RESERVE in components.variables.names:
        yield (
            "A crack through the wall severs its member only after the reserve. Inspections see it before, "
            "and its component counts as failed only then."
        )
    if case.system.load_factors is not None:
        yield from _of_the_load(case, np.asarray(case.system.load_factors, float))


def _of_the_load(case: Case, factors: np.ndarray) -> Iterator[str]:
    growth = np.diff(np.log(factors), prepend=0)
    firsts = np.flatnonzero(np.abs(np.diff(growth, prepend=0)) > _ALIKE).tolist()
    for first, end in zip(firsts, [*firsts[1:], len(factors)], strict=False):
        if abs(growth[first]) > _ALIKE:
            size = f"{factors[first]:.3g} times that given above"
            if end > first + 1:
                size = f"{np.exp(growth[first]):.4g} times that of the year before, until {when(case, end)}"
            yield (
                f"From {when(case, first + 1)} on, the largest load of a year is {size}. "
                "A permanent load is not changed."
            )
