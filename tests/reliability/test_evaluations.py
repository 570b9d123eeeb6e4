"""`evaluations` is the number of runs that an outside model sees, and `max_evaluations` is never passed."""

import numpy as np
import pytest

import jaxrel as rel

NORMAL = rel.Normal(mean=0, std=1)
X = rel.RandomVector({"a": NORMAL, "b": NORMAL, "unused": NORMAL, "level": 3.0})
CORRELATED = rel.RandomVector({"a": NORMAL, "b": NORMAL, "level": 3.0}, {("a", "b"): 0.3})
WIDE = rel.RandomVector({"a": NORMAL, "b": NORMAL, "more": rel.Normal(mean=np.zeros(4), std=1), "level": 5.0})
RUNS = []


def counted(function):
    def run(v):
        RUNS.append(len(v["a"]))
        return function(v)

    return rel.external(run)


G = counted(lambda v: v["level"] - v["a"] - 0.5 * v["b"] - 0.02 * v["a"] ** 2)
LIKELIHOOD = counted(lambda v: -2 * (v["a"] - 1) ** 2)
ANALYSES = {
    "form": lambda key: rel.form(G, X),
    "form, correlated": lambda key: rel.form(G, CORRELATED),
    "form, in a wrapper": lambda key: rel.form(lambda v: G(v) + 0.1, CORRELATED),
    "sorm": lambda key: rel.sorm(G, CORRELATED).form,
    "design points": lambda key: rel.design_points(G, CORRELATED, starts=4),
    "inverse form": lambda key: (
        rel.inverse_form(lambda d: (lambda v: G(v) + d, CORRELATED), beta=3, start=0.0).form
    ),
    "importance sampling": lambda key: rel.importance_sampling(G, X, key=key, samples=1000),
    "line sampling": lambda key: rel.line_sampling(G, X, key=key, lines=50),
    "cross-entropy": lambda key: rel.cross_entropy(G, X, key=key, samples=500),
    "monte carlo": lambda key: rel.monte_carlo(G, X, key=key, samples=100_001),
    "quasi": lambda key: rel.quasi_monte_carlo(G, X, key=key, samples=2**14),
    "subset": lambda key: rel.subset_simulation(G, X, key=key),
    "bus": lambda key: rel.bus(LIKELIHOOD, X, key=key, samples=500),
    "gradient": lambda key: rel.probability_gradient(
        lambda d: (lambda v: G(v) + d, X), 0.0, key=key, samples=20_000
    ),
}
QUICK = "form", "form, correlated", "form, in a wrapper", "sorm", "design points", "monte carlo"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK)) for name in ANALYSES]
)
def test_every_run_is_counted(name, key):
    RUNS.clear()
    assert np.max(ANALYSES[name](key).evaluations) == sum(RUNS)


LIMITED = {
    "automatic, wide": lambda **options: rel.failure_probability(G, WIDE, **options),
    "posterior": lambda **options: rel.posterior_failure_probability(
        G, X, LIKELIHOOD, samples=500, target_cov=0.2, **options
    ),
    "rejection": lambda **options: rel.bus_rejection(LIKELIHOOD, X, samples=1500, **options),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LIMITED)
def test_the_limit_holds(name, key):
    statuses = set()
    for most in (100, 3000, 6001, 20_000, 10**6):
        RUNS.clear()
        result = LIMITED[name](key=key, max_evaluations=most, throw=False)
        assert result.evaluations == sum(RUNS) <= most
        statuses.add(result.status)
    assert statuses == {rel.Status.BUDGET_SPENT, rel.Status.OK}
