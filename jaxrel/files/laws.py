"""The `[deterioration]` table of a case file."""

from typing import Any

from jaxrel import deterioration
from jaxrel.files.schema import Context, Section, at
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
        with at("variables"):
            return Components(
                context.names, self.law(), variables, {n: c for n, c in correlation.items() if c is not None}
            )


class _Paris(_Deterioration):
    def law(self) -> deterioration.Law:
        return deterioration.Paris()


LAWS: dict[str, Any] = {"paris": _Paris}
