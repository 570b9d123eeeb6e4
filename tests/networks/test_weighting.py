import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrel import InputError, ReliabilityError
from jaxrel.networks import Model
from tests.discrete_networks import random_network


def test_intervals_cover_the_exact_posterior():
    network, evidence = random_network(4), {"n11": "s0", "n10": ["s0", "s1"], "n8": "s1"}
    exact = network.posterior("n1", evidence)["s0"]
    runs = [
        network.likelihood_weighting("n1", evidence, key=jax.random.key(n), samples=2000) for n in range(100)
    ]
    hits = sum(low <= exact <= high for low, high in (run.intervals["s0"] for run in runs))
    assert hits >= stats.binom.ppf(0.001, 100, 0.95)
    for values, reference in (
        ([run.probabilities["s0"] for run in runs], exact),
        ([np.exp(run.log_evidence) for run in runs], np.exp(network.log_evidence(evidence))),
    ):
        assert np.mean(values) == pytest.approx(reference, abs=4 * stats.sem(values))


def test_it_answers_what_exact_inference_refuses(key):
    """Thirty-six coins, and for every pair a report that is likelier if they agree."""
    model, size, lean = Model(), 36, 0.504
    coins = [model.discrete(f"c{n}", ["a", "b"], [0.4, 0.6]) for n in range(size)]
    table = [[[lean, 1 - lean], [0.5, 0.5]], [[0.5, 0.5], [lean, 1 - lean]]]
    pairs = itertools.combinations(coins, 2)
    evidence = {model.discrete(f"{a}{b}", ["yes", "no"], table, [a, b]): "yes" for a, b in pairs}
    network = model.compile()
    with pytest.raises(InputError, match="likelihood_weighting"):
        network.posterior("c0", evidence)
    count = np.arange(size + 1)
    weight = stats.binom.pmf(count, size, 0.4) * (0.5 / lean) ** (count * (size - count))
    result = network.likelihood_weighting("c0", evidence, key=key, samples=40_000)
    low, high = result.intervals["a"]
    assert high - low < 0.015
    assert result.probabilities["a"] == pytest.approx(weight @ count / weight.sum() / size, abs=high - low)


def test_collapsed_weights_are_refused(key):
    model = Model()
    model.discrete("cause", ["rare", "usual"], [1e-4, 1 - 1e-4])
    model.discrete("sign", ["yes", "no"], [[1, 0], [1e-9, 1 - 1e-9]], "cause")
    with pytest.raises(ReliabilityError, match="collapsed"):
        model.compile().likelihood_weighting("cause", {"sign": "yes"}, key=key)
