"""A plane frame or truss, whose collapse load is found once for each set of lost members."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require, unknown
from jaxrel.core.special import as_float
from jaxrel.structures.limit_analysis import Bar, Forces, LimitAnalysis
from jaxrel.structures.structure import Members, Structure, member_list
from jaxrel.variables.vector import Values

MAX_MEMBERS = 62
_TABULATED = 10  # with so many members or fewer, all states are solved at the start
_WORD = 31  # bits: without float64 JAX has no longer integers


class _Solved:
    """The collapse loads found so far. Bit i of a state is set when member i is lost."""

    def __init__(self, analysis: LimitAnalysis, bars: Sequence[int]) -> None:
        self.analysis = analysis
        self.bars = bars
        self.loads: dict[int, float] = {}
        self.cuts = np.zeros(0, "int64")  # the least losses known to leave no capacity
        self.lock = threading.Lock()

    def _solve(self, state: int) -> float:
        if state not in self.loads:
            if np.any(state & self.cuts == self.cuts):
                return 0.0
            removed = [bar for i, bar in enumerate(self.bars) if state >> i & 1]
            self.loads[state] = self.analysis.collapse_load(removed)
        return self.loads[state]

    def load(self, state: int) -> float:
        known = state in self.loads
        load = self._solve(state)
        if load == 0 and not known and state in self.loads:
            # Put back what makes no difference: the smaller the cut, the more states it settles.
            for bit in (1 << i for i in range(len(self.bars)) if state >> i & 1):
                state ^= bit if self._solve(state ^ bit) == 0 else 0
            self.cuts = np.append(self.cuts, state)
        return load

    def __call__(self, words: Any, like: Any) -> np.ndarray:
        words = np.asarray(words).astype("int64")
        states, inverse = np.unique(words[..., 0] | words[..., 1] << _WORD, return_inverse=True)
        with self.lock:
            loads = np.array([self.load(state) for state in states.tolist()], like.dtype)
        return loads[inverse].reshape(words.shape[:-1])


class Frame(Structure):
    """A plane rigid-plastic frame. The capacity is the factor on its `load` at collapse.

    A lost bar carries nothing. With up to 10 members all states are solved at once. With more, up to 62, each
    is solved on the host when an engine first meets it. Units are any consistent ones.

    Args:
        nodes: By name, their x and y.
        bars: By name, each `Bar`.
        supports: By node: `"fixed"`, `"pinned"`, `"roller"` (holds y) or `"wall-roller"` (holds x).
        load: By node, the forces in x and y, and perhaps a moment, anticlockwise. With a list of such loads,
            the worst counts.
        permanent: Forces in the same form, which are not multiplied.
        members: The components of each bar that can be lost. By default each bar is the component of its
            name.
    """

    table: Array | None
    solved: _Solved | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        nodes: Mapping[Any, Sequence[float]],
        bars: Mapping[Any, Bar],
        supports: Mapping[Any, str],
        load: Forces | Sequence[Forces],
        permanent: Forces | None = None,
        members: Members | None = None,
    ) -> None:
        cases = [load] if isinstance(load, Mapping) else list(load)
        require(len(cases) > 0, "Frame: give at least one load")
        analysis = LimitAnalysis(nodes, bars, supports, cases, permanent or {})
        self.members = member_list({name: [name] for name in bars} if members is None else members)
        index = {str(name): i for i, name in enumerate(bars)}
        names = [name for name, _ in self.members or ()]
        for name in names:
            require(name in index, f"Frame: members: {unknown('bar', name, index)}")
        require(
            1 <= len(names) <= MAX_MEMBERS,
            f"a frame may have 1 to {MAX_MEMBERS} bars that can be lost, not {len(names)}: list members",
        )
        solved = _Solved(analysis, [index[name] for name in names])
        require(
            solved.load(0) > 0,
            "the intact frame carries no load: it is a mechanism, or the permanent load is too much. Check "
            "the supports, and give a moment to bars that are not pinned",
        )
        require(
            solved.load(0) < math.inf, "the intact frame never collapses: give its bars a tension strength"
        )
        few = len(names) <= _TABULATED
        self.table = as_float([solved.load(state) for state in range(2 ** len(names))]) if few else None
        self.solved = None if few else solved
        self.variables = None

    def capacity(self, state: Array, v: Values) -> Array:
        place = np.arange(len(state))
        bits = np.where(place // _WORD == np.arange(2)[:, None], 1 << place % _WORD, 0).astype("int32")
        words = jnp.sum(jnp.where(state, bits, 0), axis=1, dtype="int32")
        if self.table is not None:
            return self.table[words[0]]
        like = jnp.zeros(())
        return jax.pure_callback(self.solved, like, words, like, vmap_method="expand_dims")  # type: ignore[arg-type]
