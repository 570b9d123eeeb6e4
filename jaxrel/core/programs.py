"""What a traced program needs of the machine."""

from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs

_LAPACK = {
    "cholesky",
    "eig",
    "eigh",
    "geqrf",
    "geqp3",
    "householder_product",
    "lu",
    "qr",
    "schur",
    "svd",
    "triangular_solve",
}
_ALWAYS = "fft", "linear_solve"  # the second is Lineax's, and hides the LAPACK calls that it makes


def _operations(graph: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of the graph and of all graphs within it. A graph that is called many times counts once."""
    seen = {graph}
    waiting = [graph]
    while waiting:
        graph = waiting.pop()
        yield from graph.eqns
        waiting.extend(inner for inner in set(subjaxprs(graph)) if inner not in seen)
        seen.update(waiting)


def waits_on_the_pool(graph: Jaxpr) -> bool:
    """Whether it has an FFT or a batch of LAPACK calls, which hand their work to XLA's pool of threads."""
    for operation in _operations(graph):
        name = operation.primitive.name
        if name in _ALWAYS or (name in _LAPACK and len(operation.invars[0].aval.shape) > 2):  # type: ignore[attr-defined]
            return True
    return False
