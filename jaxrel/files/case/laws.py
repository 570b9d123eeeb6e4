"""The `[deterioration]` table of a case file, or its several `[[deterioration]]` tables."""

from dataclasses import replace
from typing import Any

from jaxrel import deterioration
from jaxrel.core.errors import first_few, require
from jaxrel.files.case.dependence import correlated_variables
from jaxrel.files.case.lives import FatigueLifeSection
from jaxrel.files.case.schema import Arguments, Context, Section, arguments_of, at, parse, parse_kind
from jaxrel.files.case.selection import selected
from jaxrel.fitting import CrackCalibration
from jaxrel.fitting.calibration.cracks import with_default_correlation
from jaxrel.fitting.calibration.dependence import correlated
from jaxrel.lifetime import Components, join_components


class _LawSection(Arguments):
    """The variables of a law, and as further keys the arguments of `make`."""

    variables: dict[str, Any]
    pairs: list[Any] = []  # noqa: RUF012 (pydantic copies it)

    def build(self, context: Context) -> Components:
        variables, dependence = correlated_variables(self.variables, context, self.pairs)
        law = type(self).make(**self.model_dump(exclude_unset=True, exclude={"variables", "pairs"}))
        with at("variables"):
            return Components(context.names, law, variables, **dependence)


class _GeometrySection(Section):
    depths: list[float]
    factors: list[float]


def _numerical_paris(geometry: Any = None, **options: Any) -> deterioration.Law:
    if geometry is not None:
        with at("geometry"):
            table = parse(_GeometrySection, geometry)
        geometry = table.depths, table.factors
    return deterioration.NumericalParis(geometry, **options)


LAWS: dict[str, Any] = {
    "fatigue-life": FatigueLifeSection,
    "paris": arguments_of(deterioration.Paris, base=_LawSection),
    "numerical-paris": arguments_of(
        _numerical_paris, base=_LawSection, geometry=object | None, steps=int | None
    ),
    "surface-crack": arguments_of(deterioration.SurfaceCrack, base=_LawSection, steps=int | None),
    "miner": arguments_of(deterioration.Miner, base=_LawSection),
    "chloride": arguments_of(deterioration.Chloride, base=_LawSection),
    "wall-loss": arguments_of(deterioration.WallLoss, base=_LawSection),
    "paris-process": arguments_of(deterioration.ParisProcess, base=_LawSection),
    "gamma-process": arguments_of(deterioration.GammaProcess, base=_LawSection),
}


def components_by_law(given: Any, context: Context) -> list[Components]:
    """From one table, or from a list of tables that each name their components."""
    if not isinstance(given, list):
        return [parse_kind(LAWS, given, "law").build(context)]
    require(len(given) > 0, "give at least one law")
    parts = []
    for number, table in enumerate(given, 1):
        with at(str(number)):
            require(
                isinstance(table, dict) and "components" in table, "each of several laws needs its components"
            )
            with at("components"):
                chosen = selected(table["components"], context)
            own = replace(context, names=[context.names[place] for place in chosen], chosen=chosen)
            rest = {key: value for key, value in table.items() if key != "components"}
            parts.append(parse_kind(LAWS, rest, "law").build(own))
    lawless = sorted(set(context.names).difference(*(part.names for part in parts)))
    require(not lawless, f"these components have no law: {first_few(lawless)}")
    if len(parts) == 1:
        require(list(parts[0].names) == context.names, "a lone law must list the components in their order")
    return parts


def joined(parts: list[Components], context: Context) -> Components:
    return parts[0] if len(parts) == 1 else join_components(parts, order=context.names)


def with_assumed_correlation(
    parts: list[Components], context: Context
) -> tuple[Components, tuple[CrackCalibration, ...]]:
    """All components and calibrations, with the default correlation wherever the case states none."""

    def is_open(part: Components) -> bool:
        return part.names[0] in context.unstated

    stated = [part for part in parts if not is_open(part)]
    assumed = correlated(list(filter(is_open, parts)), context.names)
    calibrations = [
        with_default_correlation(fit) if is_open(fit.components) else fit for fit in context.calibrations
    ]
    return joined([*assumed, *stated], context), tuple(calibrations)
