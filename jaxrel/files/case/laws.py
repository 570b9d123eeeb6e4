"""The `[deterioration]` table of a case file."""

from typing import Any

from jaxrel import deterioration
from jaxrel.core.errors import require
from jaxrel.files.case.schema import Context, Section, at, parse
from jaxrel.files.case.variables import correlated_variable
from jaxrel.lifetime import Components


class _DeteriorationSection(Section):
    variables: dict[str, Any]

    def law(self) -> deterioration.Law:
        raise NotImplementedError

    def build(self, context: Context) -> Components:
        variables = {}
        dependence = dict[str, Any](correlation={}, normal_correlation={})
        for name, value in self.variables.items():
            with at("variables", name):
                keys = [key for key in dependence if isinstance(value, dict) and key in value]
                require(len(keys) < 2, "give correlation or normal_correlation, not both")
                variables[name], given = correlated_variable(value, context, *keys)
                if keys:
                    dependence[keys[0]][name] = given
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


class _MinerSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.Miner()


class _ChlorideSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.Chloride()


class _ParisProcessSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.ParisProcess()


class _GammaProcessSection(_DeteriorationSection):
    def law(self) -> deterioration.Law:
        return deterioration.GammaProcess()


LAWS: dict[str, Any] = {
    "paris": _ParisSection,
    "numerical-paris": _NumericalParisSection,
    "miner": _MinerSection,
    "chloride": _ChlorideSection,
    "paris-process": _ParisProcessSection,
    "gamma-process": _GammaProcessSection,
}
