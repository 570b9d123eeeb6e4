"""Several devices, several processes, accelerators that are not here, and long runs."""

import json
import re
import signal
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.core import devices
from jaxrel.reliability.problem import Problem
from jaxrel.reliability.sampling.monte_carlo import _WORD, _Chunks, _count
from tests.planning import exact


def launch(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.spread", *map(str, arguments)], stdout=subprocess.PIPE, text=True
    )


def results(*processes):
    try:
        return [json.loads(process.communicate(timeout=900)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()


def check(found, engines):
    """These ran in float32."""
    truth, (spread, alone), (chance, cov, thresholds) = (
        stats.norm.sf(3.5),
        found["monte_carlo"],
        found["subset"],
    )
    assert spread == alone and abs(spread - truth) < 4 * (truth / 1e6) ** 0.5
    assert abs(np.log(chance / truth)) < 4 * cov
    assert thresholds == pytest.approx(3.5 - stats.norm.isf([0.1, 0.01]), abs=0.08)
    log_evidence, cov, mean = found["bus"]
    assert abs(log_evidence - np.log(0.07204 * 0.5 * (2 * np.pi) ** 0.5)) < 4 * cov and mean == pytest.approx(
        1.6, abs=0.03
    )
    assert found["form"] == pytest.approx(range(1, 8), abs=1e-3)
    annual = exact.exact([], np.zeros((0, 2, 1)))[1]
    for engine in engines:
        band = {name: np.array(values) for name, values in found[engine].items()}
        assert (np.abs(band["probability"] - annual) < band["upper"] - band["lower"]).all(), engine


@pytest.mark.long
def test_two_processes_with_two_devices_each():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, second = results(*(launch("hierarchical,sampling", port, rank) for rank in range(2)))
    assert first == second and first["devices"] == 4
    check(first, ["hierarchical", "sampling"])


def test_devices_that_are_not_there_are_refused(key):
    for given, complaint in (
        (99, "devices must be from 1 to"),
        ("gpu", "'all', a count"),
        ([], "a list from"),
    ):
        with pytest.raises(rel.InputError, match=complaint):
            devices.mesh_of(given)


def test_chunks_follow_the_device_s_memory(monkeypatch):
    assert devices.chunk_for_device(1000) == 1000
    for gigabytes, factor in ((2, 8), (16, 64), (400, 256)):
        card = type("Card", (), {"memory_stats": lambda self, size=gigabytes: {"bytes_limit": size << 30}})()
        monkeypatch.setattr(jax, "local_devices", lambda card=card: [card])
        assert devices.chunk_for_device(1000) == 1000 * factor


def variables():
    return rel.RandomVector(
        {
            "r": rel.Lognormal(mean=150, cov=0.2),
            "s": rel.Gumbel(mean=50, std=20),
            "t": rel.Gamma(mean=5, cov=0.2),
        }
    )


margin = lambda v: v["r"] - v["s"] - v["t"]
RECORD = [(2, 1, "eye", "none"), (3, 2, "gauge", "measured", 0.4)]


def plan_gradient(key):
    drawn = rel.planning.futures(exact.system(), key=jax.random.key(0), samples=256)
    cost = lambda chances, key: (
        rel.planning.cost(drawn, rel.planning.Schedule([2, 4], chances), exact.costs(), key=key).mean
    )
    return lambda key: jax.grad(cost)(jnp.full((2, 2, 2), 0.3), key)


# Each is a function of a key. A new main kernel needs only a line here.
KERNELS = {
    **{
        name: lambda key, name=name: getattr(rel, name)(margin, variables(), key=key)
        for name in ("monte_carlo", "subset_simulation", "bus", "failure_probability", "cross_entropy")
    },
    "form": lambda key: rel.sweep(
        lambda shift: rel.form(lambda v: margin(v) - shift, variables()), jnp.arange(4.0)
    ),
    **{
        engine: lambda key, engine=engine: rel.assess(
            exact.system(), RECORD, key=key, smooth=True, engine=engine
        )
        for engine in ("hierarchical", "sampling", "dbn")
    },
    "plan": None,
}


@pytest.mark.long
@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_lowers_for_accelerators_in_float32_with_no_way_to_the_host(name, key):
    with jax.enable_x64(False):
        kernel = KERNELS[name] or plan_gradient(key)
        arrays = jax.jit(lambda key: jax.tree.leaves(eqx.filter(kernel(key), eqx.is_array)))
        text = jax.export.export(arrays, platforms=["cuda", "tpu"])(key).mlir_module()
    assert "stablehlo.while" in text and "f64" not in re.sub(r'"0x\w+"|loc\(.*', "", text)
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|custom_call @\w*(callback|MoveToHost)", text)
    assert rounded_products(text) == []


def rounded_products(text):
    """Those that a GPU or a TPU would work out with a few digits."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return [line[:200] for line in products if "xf32>" in line and "HIGHEST" not in line]


def test_that_check_would_see_a_rounded_product_and_a_users_model_has_none(key):
    with jax.enable_x64(False):
        matrix = np.ones((3, 3), "float32")
        assert len(rounded_products(jax.jit(jnp.matmul).lower(matrix, matrix).as_text())) == 1
        x = rel.RandomVector({"u": rel.Normal(mean=np.zeros(3), std=1)})
        run = lambda limit: rel.monte_carlo(lambda v: limit - (matrix @ v["u"])[0], x, key=key).probability
        text = jax.jit(jax.grad(run)).lower(3.0).as_text()
    assert "dot_general" in text and rounded_products(text) == []


def test_that_check_would_see_a_callback(key):
    outside = rel.external(lambda v: v["r"] - v["s"])
    run = jax.jit(lambda key: rel.monte_carlo(outside, variables(), key=key).probability)
    assert re.search(r"custom_call @\w*callback", run.lower(key).as_text())


@pytest.mark.parametrize("method", ["form", "subset_simulation", "failure_probability"])
@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_float32_holds_down_to_1e_9(method, precision, key):
    beta, x = (
        6.0,
        rel.RandomVector(
            {"r": rel.Lognormal(log_mean=3, log_std=0.3), "s": rel.Lognormal(log_mean=0, log_std=0.4)}
        ),
    )
    options = {
        "form": {},
        "subset_simulation": {"key": key, "samples": 50_000},
        "failure_probability": {"key": key},
    }
    result = getattr(rel, method)(lambda v: v["r"] - v["s"], x, **options[method])
    assert result.probability.dtype == precision
    assert abs(np.log(result.probability / stats.norm.sf(beta))) < 4 * getattr(result, "cov", 0) + 1e-3


@pytest.mark.long
def test_counts_stay_exact_past_32_bits(key):
    with jax.enable_x64(False):
        problem = Problem(lambda v: -1.0, rel.RandomVector({"u": rel.Normal(mean=0, std=1)}))
        span = _Chunks(np.array([0], "int32"), np.array([4100], "int32"), np.int32(4099), np.int32(7))
        high, low = np.asarray(_count(problem, key, span, 2**20, None)[0], object)[0]
    assert (high * _WORD + low).tolist() == [4099 * 2**20 + 7, 0, 0]


def test_ctrl_c_gives_the_estimate_so_far(key, ctrl_c):
    x, shares = rel.RandomVector({"u": rel.Normal(mean=0, std=1)}), []
    interrupt = lambda share: (shares.append(share), len(shares) == 2 and signal.raise_signal(signal.SIGINT))
    with pytest.warns(rel.AccuracyWarning, match="interrupted after"):
        result = rel.monte_carlo(lambda v: 2 - v["u"], x, key=key, samples=10**12, progress=interrupt)
    assert len(shares) == 2 and result.evaluations == pytest.approx(shares[-1] * 1e12, rel=1e-3)
    assert abs(result.probability / stats.norm.sf(2) - 1) < 4 * result.cov
    shares.clear()
    with pytest.warns(rel.AccuracyWarning, match="was interrupted"):
        band = rel.assess(
            exact.system(), key=key, engine="weighting", target_cov=1e-6, budget=1e6, progress=interrupt
        ).annual
    assert band.lower[-1] * 0.9 < exact.exact([], np.zeros((0, 2, 1)))[1][-1] < band.upper[-1] * 1.1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
