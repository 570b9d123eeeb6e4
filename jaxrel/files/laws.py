"""The `[deterioration]` table of a case file."""

from typing import Any

from jaxrel import deterioration
from jaxrel.files.schema import Context, Section, at, parse
from jaxrel.files.variables import correlated_variable
from jaxrel.lifetime import Components


class _Deterioration(Section):
    variables: dict[str, Any]

    def law(self) -> deterioration.Law:
        raise NotImplementedError

    def build(self, context: Context) -> Components:
        variables, correlation = {}, {}
        for name, value in self.variables.items():
            with at("variables", name):
                variables[name], correlation[name] = correlated_variable(value, context)
        law = self.law()
        with at("variables"):
            return Components(
                context.names, law, variables, {n: c for n, c in correlation.items() if c is not None}
            )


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


LAWS: dict[str, Any] = {
    "paris": _Paris,
    "numerical-paris": _NumericalParis,
    "miner": _Miner,
    "chloride": _Chloride,
}
