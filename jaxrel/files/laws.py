"""The `[deterioration]` table of a case file."""

from typing import Any

from jaxrel import deterioration
from jaxrel.core.errors import require
from jaxrel.files.schema import Context, Section, at, parse
from jaxrel.files.variables import correlated_variable
from jaxrel.lifetime import Components


class _Deterioration(Section):
    variables: dict[str, Any]

    def law(self) -> deterioration.Law:
        raise NotImplementedError

    def build(self, context: Context) -> Components:
        variables, dependence = {}, dict[str, Any](correlation={}, normal_correlation={})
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


class _Paris(_Deterioration):
    def law(self) -> deterioration.Law:
        return deterioration.Paris()


class _Geometry(Section):
    depths: list[float]
    factors: list[float]


class _NumericalParis(_Deterioration):
    geometry: Any = None
    steps: int = 48

    def law(self) -> deterioration.Law:
        with at("geometry"):
            table = None if self.geometry is None else parse(_Geometry, self.geometry)
        geometry: Any = None if table is None else (table.depths, table.factors)
        return deterioration.NumericalParis(geometry, steps=self.steps)


class _Miner(_Deterioration):
    def law(self) -> deterioration.Law:
        return deterioration.Miner()


class _Chloride(_Deterioration):
    def law(self) -> deterioration.Law:
        return deterioration.Chloride()


class _ParisProcess(_Deterioration):
    def law(self) -> deterioration.Law:
        return deterioration.ParisProcess()


class _GammaProcess(_Deterioration):
    def law(self) -> deterioration.Law:
        return deterioration.GammaProcess()


LAWS: dict[str, Any] = {
    "paris": _Paris,
    "numerical-paris": _NumericalParis,
    "miner": _Miner,
    "chloride": _Chloride,
    "paris-process": _ParisProcess,
    "gamma-process": _GammaProcess,
}
