"""The declaration of a network: discrete, continuous and limit-state nodes, decisions, and reusable parts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, is_traced, require, require_count, unknown
from jaxrel.networks.discrete.graph import names_of
from jaxrel.networks.discrete.network import Network
from jaxrel.networks.enhanced.compiler import compile_network
from jaxrel.networks.enhanced.declarations import Declaration
from jaxrel.variables import Marginal, RandomVector
from jaxrel.variables.tabulated import as_marginal

Names = str | Sequence[str]
SAFE_OR_FAILED = ("safe", "failed")
MAX_BINS = 4096


class Model:
    """The declaration of a network. Nodes may be declared in any order.

    A node's function takes one sample of each parent, in the order of `parents`. A discrete parent comes as
    the index of its state.

    Args:
        inputs: With these the model is a part: its nodes may name them as parents, and `include` or `unroll`
            connects them.
        outputs: The nodes of a part whose new names those methods hand back.

    Examples:
        >>> model = rel.networks.Model()
        >>> _ = model.discrete("corroded", ["no", "yes"], [0.9, 0.1])
        >>> _ = model.discrete("stain", ["no", "yes"], [[0.9, 0.1], [0.1, 0.9]], "corroded")
        >>> print(f"{model.compile().posterior('corroded', {'stain': 'yes'})['yes']:.2f}")
        0.50
    """

    def __init__(self, *, inputs: Names = (), outputs: Names = ()) -> None:
        self._inputs = names_of(inputs, "inputs")
        self._outputs = names_of(outputs, "outputs")
        self._nodes: dict[str, Declaration] = {}

    def __repr__(self) -> str:
        return f"Model of {len(self._nodes):,} nodes"

    def discrete(self, name: str, states: Sequence[str], probabilities: Any, parents: Names = ()) -> str:
        """Declare a discrete node.

        Args:
            name: Of the node.
            states: Their names.
            probabilities: A function of the parents, or a table with an axis for each parent and then one for
                the states.
            parents: Their names.

        Returns:
            The name.
        """
        return self._add(name, "discrete", parents, _table(name, probabilities), states=_states(name, states))

    def continuous(
        self,
        name: str,
        definition: Marginal | RandomVector | Callable[..., Any],
        parents: Names = (),
        *,
        observable: bool = False,
        bins: int | Sequence[float] | None = None,
    ) -> str:
        """Declare a continuous node. It is integrated out, unless it is `observable` or has `bins`.

        Args:
            name: Of the node.
            definition: A distribution; or a function of the parents that gives one, or gives the value
                itself.
            parents: Their names.
            observable: Whether it stays in the network, for evidence or for questions.
            bins: Their number, or their edges in the node's unit.

        Returns:
            The name.
        """
        definition = as_marginal(definition, f"node {name!r}")
        if isinstance(definition, Marginal | RandomVector):
            require(len(parents) == 0, f"node {name!r} has parents, so it needs a function of them")
        else:
            require(
                callable(definition), f"node {name!r} needs a distribution or a function, not {definition!r}"
            )
        kept = observable or bins is not None
        return self._add(name, "continuous", parents, definition, observable=kept, bins=_bins(name, bins))

    def limit_state(self, name: str, g: Callable[..., Any], parents: Names) -> str:
        """Declare a node that is "failed" (index 1) where g <= 0, and "safe" (index 0) elsewhere.

        Args:
            name: Of the node.
            g: A function of the parents.
            parents: Their names.

        Returns:
            The name.
        """
        require(callable(g), f"the limit state of {name!r} must be a function, not {g!r}")
        return self._add(name, "limit state", parents, g, states=SAFE_OR_FAILED)

    def decision(self, name: str, actions: Sequence[str], knowing: Names = ()) -> str:
        """Declare a decision. Decisions are taken in the order in which they are declared.

        Args:
            name: Of the node.
            actions: Their names.
            knowing: The nodes that are known when it is taken, beside all that was known before.

        Returns:
            The name.
        """
        return self._add(name, "decision", knowing, None, states=_states(name, actions))

    def utility(self, name: str, values: Any, parents: Names) -> str:
        """Declare a utility. A network's utilities add up, and a cost is negative.

        Args:
            name: Of the node.
            values: A function of the parents, or a table with an axis for each.
            parents: Their names.

        Returns:
            The name.
        """
        return self._add(name, "utility", parents, _table(name, values))

    def include(self, part: "Model", pattern: str, inputs: Mapping[str, str] | None = None) -> dict[str, str]:
        """Copy the nodes of another model into this one.

        Args:
            part: That model.
            pattern: For the new names, such as `"bridge1_{}"`.
            inputs: For each of the part's inputs, the name of a node of this model.

        Returns:
            The new names of the part's outputs, by their old ones.
        """
        require(isinstance(part, Model) and part is not self, "include takes another Model")
        require(
            isinstance(pattern, str) and pattern.count("{}") == 1, f"the pattern {pattern!r} needs one {{}}"
        )
        inputs = dict(inputs or {})
        for name in inputs:
            require(name in part._inputs, f"{pattern}: {unknown('input', name, part._inputs)}")
        for name in part._inputs:
            require(name in inputs, f"{pattern}: the input {name!r} is not connected")
        for name in part._outputs:
            require(name in part._nodes, f"{pattern}: {unknown('output', name, part._nodes)}")
        renamed = inputs | {name: pattern.replace("{}", name) for name in part._nodes}
        copies = {}
        for name, node in part._nodes.items():
            for parent in node.parents:
                if parent not in renamed:
                    raise InputError(f"{pattern}: node {name!r} has an {unknown('parent', parent, renamed)}")
            self._require_new(renamed[name])
            parents = names_of(
                [renamed[parent] for parent in node.parents], f"the parents of {renamed[name]!r}"
            )
            copies[renamed[name]] = node._replace(parents=parents)
        self._nodes |= copies
        return {name: renamed[name] for name in part._outputs}

    def unroll(
        self, step: "Model", times: Sequence[int], inputs: Mapping[str, str], carry: Mapping[str, str]
    ) -> dict[str, str]:
        """Include a part once for each time t, with "_t" after its names.

        Args:
            step: The part.
            times: Such as `range(1, 21)`.
            inputs: For each of the first step's inputs, the name of a node of this model.
            carry: For each input that comes from the step before, the name of that step's output.

        Returns:
            The new names of the last step's outputs.
        """
        require(isinstance(step, Model), "unroll takes a Model as its step")
        require(isinstance(times, Sequence) and len(times) > 0, "unroll needs times, such as range(1, 21)")
        for name, output in carry.items():
            require(name in step._inputs, f"carry: {unknown('input', name, step._inputs)}")
            require(output in step._outputs, f"carry: {unknown('output', output, step._outputs)}")
        for time in times:
            outputs = self.include(step, f"{{}}_{time}", inputs)
            inputs = {**inputs, **{name: outputs[output] for name, output in carry.items()}}
        return outputs

    def compile(self, *, bins: int = 64, samples: int = 2**21, key: Array | None = None) -> Network:
        """Reduce the model to a discrete network (Straub and Der Kiureghian 2010).

        Args:
            bins: For an observable node that names none. It gets more where that is cheap.
            samples: About the most points that fill one table.
            key: The same key, or none, gives the same tables.

        Raises:
            InputError: If the model is wrong or too large.
            ReliabilityError: If a function gives NaN with a probability that matters.
        """
        for name in self._inputs:
            raise InputError(f"the input {name!r} is not connected: include this part in another model")
        bins = require_count("bins", bins, 4, MAX_BINS)
        samples = require_count("samples", samples, 1024, 2**32)
        return compile_network(self._nodes, bins, samples, jax.random.key(0) if key is None else key)

    def _require_new(self, name: str) -> None:
        """Refuse a name that is no string, or that is taken."""
        require(isinstance(name, str) and name != "", f"a node's name must be a string, not {name!r}")
        require(name not in self._nodes and name not in self._inputs, f"node {name!r} is declared twice")

    def _add(self, name: str, kind: Any, parents: Names, definition: Any, **rest: Any) -> str:
        """Declare one node, and return its name."""
        self._require_new(name)
        self._nodes[name] = Declaration(
            kind, names_of(parents, f"the parents of {name!r}"), definition, **rest
        )
        return name


def _states(name: str, states: Sequence[str]) -> tuple[str, ...]:
    """The names of a node's states, checked."""
    listed = names_of(states, f"the states of {name!r}")
    require(len(listed) > 0 and not isinstance(states, str), f"node {name!r} needs a list of states")
    return listed


def _table(name: str, given: Any) -> Any:
    """A node's function as it is, or its table as an array."""
    if callable(given):
        return given
    require(not is_traced(given), f"the table of {name!r} is traced: compile first, then use with_tables")
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"the table of {name!r} must be a function or a rectangular array of numbers"
        ) from None


def _bins(name: str, bins: Any) -> int | tuple[float, ...] | None:
    """A node's number of bins or its edges, checked."""
    if bins is None:
        return None
    if np.ndim(bins) == 0:
        return require_count(f"bins of {name!r}", bins, 4, MAX_BINS)
    edges = np.asarray(bins)
    rising = (
        edges.ndim == 1
        and edges.dtype.kind in "iuf"
        and np.isfinite(edges).all()
        and all(edges[1:] > edges[:-1])
    )
    require(rising, f"the edges of {name!r} must be finite and rising: the outer bins are open already")
    require(0 < len(edges) < MAX_BINS, f"node {name!r} must have from 1 to {MAX_BINS - 1:,} edges")
    return tuple(edges.astype(float).tolist())
