"""The `[deterioration]` table of a case file, or its several `[[deterioration]]` tables."""

from dataclasses import replace
from typing import Any

from jaxrel import deterioration
from jaxrel.core.errors import first_few, require
from jaxrel.deterioration.surface_crack import DEFAULT_STEPS
from jaxrel.files.case.dependence import correlated_variables
from jaxrel.files.case.lives import FatigueLifeSection
from jaxrel.files.case.schema import Context, Section, at, parse, parse_kind
from jaxrel.files.case.selection import selected
from jaxrel.fitting import CrackCalibration
from jaxrel.fitting.calibration.cracks import with_default_correlation
from jaxrel.fitting.calibration.dependence import correlated
from jaxrel.lifetime import Components, join_components


class _DeteriorationSection(Section):
    variables: dict[str, Any]
    pairs: list[Any] = []  # noqa: RUF012 (pydantic copies it)

    def law(self) -> deterioration.Law:
        raise NotImplementedError

    def build(self, context: Context) -> Components:
        variables, dependence = correlated_variables(self.variables, context, self.pairs)
        law = self.law()
        with at("variables"):
            return Components(context.names, law, variables, **dependence)


class _ParisSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.Paris()


class _GeometrySection(Section):
    depths: list[float]
    factors: list[float]


class _NumericalParisSection(_DeteriorationSection):
    geometry: Any = None
    steps: int = 48

    def law(self) -> deterioration.Law:
        with at("geometry"):
            table = None if self.geometry is None else parse(_GeometrySection, self.geometry)
        geometry: Any = None if table is None else (table.depths, table.factors)
        return deterioration.NumericalParis(geometry, steps=self.steps)


class _SurfaceCrackSection(_DeteriorationSection):
    steps: int = DEFAULT_STEPS

    def law(self) -> deterioration.Law:
        return deterioration.SurfaceCrack(steps=self.steps)


class _MinerSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.Miner()


class _ChlorideSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.Chloride()


class _WallLossSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.WallLoss()


class _ParisProcessSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.ParisProcess()


class _GammaProcessSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.GammaProcess()


LAWS: dict[str, Any] = {
    "fatigue-life": FatigueLifeSection,
    "paris": _ParisSection,
    "numerical-paris": _NumericalParisSection,
    "surface-crack": _SurfaceCrackSection,
    "miner": _MinerSection,
    "chloride": _ChlorideSection,
    "wall-loss": _WallLossSection,
    "paris-process": _ParisProcessSection,
    "gamma-process": _GammaProcessSection,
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
