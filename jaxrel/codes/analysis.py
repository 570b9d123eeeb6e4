"""FORM in all design situations at once.

One kernel finds the design points of all situations, and with them each index's derivatives in the factors:
the change of g at the design point over its slope, since the point's own movement is of second order.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import (
    InputError,
    require,
    unknown,
)
from jaxrel.core.fingerprint import Fingerprint, fingerprint
from jaxrel.core.functions import UserFunction
from jaxrel.core.kernel import BriefKernel, Kernel
from jaxrel.core.status import Status
from jaxrel.core.trees import in_default_precision
from jaxrel.reliability.form.first_order import MAX_STEPS
from jaxrel.reliability.form.search import Tangent, default_start, default_tolerance, search
from jaxrel.reliability.problem import Model, Problem, evaluate
from jaxrel.variables import RandomVector
from jaxrel.variables.vector import Values, require_continuous

_CHUNK = 256  # situations; they all search until the slowest of them has ended
_BRIEF_WORK = 2e6  # of all situations' models: optimising their code would take longer than it saves
_PROBE = 3.0  # standard normals, by which variables without a slope are moved
_NOTABLE_SHIFT = 0.03  # of an index by that move


class _Code(eqx.Module):
    """The user's function, as an argument of a kernel."""

    function: UserFunction
    names: tuple[str, ...] = eqx.field(static=True)
    fingerprint: Fingerprint | None = None

    def cases(self, factors: Array, situation: Values) -> list[tuple[Model, RandomVector]]:
        try:
            given = self.function(dict(zip(self.names, factors, strict=True)), dict(situation))
        except KeyError as error:
            known = [*self.names, *situation]
            raise InputError(
                f"the problem asks for an {unknown('factor or column', error.args[0], known)}"
            ) from error
        pairs = given if isinstance(given, list) else [given]
        require(
            len(pairs) > 0
            and all(
                isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], RandomVector)
                for pair in pairs
            ),
            "the problem must return a limit state and a RandomVector, as (g, x), or a list of such pairs",
        )
        for _, x in pairs:
            require_continuous(x)
        return [(g, in_default_precision(x)) for g, x in pairs]

    def at(self, factors: Array, situation: Values, points: list[Array] | None = None) -> Array:
        """Each case's g at its point; by default at the medians."""
        cases = self.cases(factors, situation)
        points = [jnp.zeros(x.dimension) for _, x in cases] if points is None else points
        values = [
            evaluate(UserFunction(g, "limit state"), x.from_normal(u))
            for (g, x), u in zip(cases, points, strict=True)
        ]
        return jnp.stack(values)


class CodeAnalysis(NamedTuple):
    """Of each case: the index, its derivatives, the status, and the tangent at the design point."""

    beta: Any
    slopes: Any
    code: Any
    tangents: list[Tangent]


@Kernel
def _analyse(code: _Code, factors: Array, situations: Values) -> CodeAnalysis:
    """FORM for each situation and case. A factor moves beta by its change of g, over g's slope in u."""

    def one(situation: Values) -> CodeAnalysis:
        problems = [Problem(g, x) for g, x in code.cases(factors, situation)]
        found = [
            search(problem, default_start(problem.dimension), problem.side(), default_tolerance(), MAX_STEPS)
            for problem in problems
        ]
        tangents = [case.at for case in found]
        changes = jax.jacfwd(code.at)(factors, situation, [at.u for at in tangents])
        return CodeAnalysis(
            jnp.stack([at.beta for at in tangents]),
            changes / jnp.stack([at.slope for at in tangents])[:, None],
            jnp.stack([case.code for case in found]),
            tangents,
        )

    return jax.vmap(one)(situations)


@BriefKernel
def _misses(code: _Code, factors: Array, situations: Values, tangents: list[Tangent]) -> Array:
    """Whether g changes notably when the variables without a slope at the design point are moved."""

    def one(situation: Values, tangents: list[Tangent], move: Array) -> Array:
        values = code.at(factors, situation, [at.u + jnp.where(at.alpha == 0, move, 0) for at in tangents])
        return jnp.any(jnp.abs(values) > _NOTABLE_SHIFT * jnp.stack([at.slope for at in tangents]))

    both_ways = jax.vmap(one, (None, None, 0))
    return jax.vmap(both_ways, (0, 0, None))(situations, tangents, jnp.array([-_PROBE, _PROBE])).any(1)


class CodeAnalyser:
    """Analyses all situations for given factors, and keeps the last result."""

    def __init__(self, problem: Any, names: tuple[str, ...], situations: dict[str, np.ndarray]) -> None:
        self.count = len(next(iter(situations.values())))
        chunks = -(-self.count // _CHUNK)
        # Equal chunks, filled up with repeats, so that the function is compiled once.
        self.places = np.arange(chunks * -(-self.count // chunks)).reshape(chunks, -1) % self.count
        self.chunks = [{name: column[rows] for name, column in situations.items()} for rows in self.places]
        code = _Code(UserFunction(problem, "problem"), names)
        one = {name: column[0, ...] for name, column in situations.items()}
        digest = fingerprint(_Code.at, code, np.ones(len(names)), one)
        require(
            not digest.reads_tracers,
            "calibrate searches on the host, so it cannot run under jit, vmap or grad",
        )
        require(
            not digest.host_inputs,
            "calibrate needs a limit state that JAX can differentiate, not an external one",
        )
        self.code = _Code(code.function, names, digest)
        self.kernel = _analyse.brief_if(self.count * digest.work <= _BRIEF_WORK)
        self.analyses = 0
        self.last: tuple[bytes, Any] = b"", None

    def __call__(self, factors: np.ndarray) -> CodeAnalysis:
        if self.last[0] != factors.tobytes():
            found = self._joined([self.kernel(self.code, factors.copy(), chunk) for chunk in self.chunks])
            self.last = factors.tobytes(), found
            self.analyses += 1
        return self.last[1]

    def _joined(self, results: list[Any]) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.count], *results)

    def misses(self, factors: np.ndarray) -> np.ndarray:
        """In which situations FORM leaves out a variable that matters."""
        tangents = self(factors).tangents
        if all(np.all(at.alpha != 0) for at in tangents):
            return np.zeros(self.count, bool)
        by_chunk = [jax.tree.map(itemgetter(rows), tangents) for rows in self.places]
        probe = partial(_misses, self.code, factors.copy())
        return self._joined(list(map(probe, self.chunks, by_chunk)))

    def beta(self, factors: np.ndarray) -> np.ndarray:
        found = self(factors)
        return np.where(found.code == Status.OK, found.beta, np.nan).min(1)

    def slopes(self, factors: np.ndarray) -> np.ndarray:
        found = self(factors)
        return found.slopes[np.arange(self.count), found.beta.argmin(1)]
