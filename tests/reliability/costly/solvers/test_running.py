"""Workers, executors, and the runs that fail."""

import errno
import pickle
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

NORMAL = rel.Normal(mean=0, std=1)
X = rel.RandomVector({"a": NORMAL, "b": NORMAL})


class Diverged(Exception):
    pass


def margin(v):
    return 1.5 - v["a"]


def diverges_in_b(v):
    if v["b"] > 2:
        raise Diverged("no equilibrium")
    return margin(v)


def test_four_workers_on_a_sleeping_solver_are_over_three_times_faster(key):
    """By the solver's own clock, which leaves out compiling, and which a busy machine hardly slows."""

    def seconds(workers):
        times = []

        def sleeping(v):
            times.append(time.monotonic())
            time.sleep(0.25)
            times.append(time.monotonic())
            return -1.0

        rel.monte_carlo(rel.external(sleeping, batched=False, workers=workers), X, key=key, samples=12)
        assert len(times) == 24
        return max(times) - min(times)

    assert seconds(1) > 3 * seconds(4)


def test_the_differences_of_a_step_run_side_by_side():
    x = rel.RandomVector({"a": rel.Normal(mean=np.zeros(4), std=1)})
    running = []
    most = []

    def solver(v):
        running.append(1)
        time.sleep(0.05)
        most.append(len(running))
        running.pop()
        return 4 - v["a"].sum()

    assert rel.form(rel.external(solver, batched=False, workers=4), x).beta == pytest.approx(2)
    assert max(most) == 4 and 4 in most[-5:]


def test_a_batch_is_split_among_the_workers(key):
    sizes = []
    with ThreadPoolExecutor(2, thread_name_prefix="theirs") as pool:

        def solver(v):
            sizes.append((len(v["a"]), threading.current_thread().name[:6]))
            return margin(v)

        split = rel.monte_carlo(rel.external(solver, workers=4, executor=pool), X, key=key, samples=400)
    assert sizes == [(100, "theirs")] * 4
    assert split.probability == rel.monte_carlo(margin, X, key=key, samples=400).probability


@pytest.mark.long
def test_on_a_dask_cluster(key, tmp_path):
    from distributed import Client, LocalCluster

    def solver(v):
        import os

        (tmp_path / f"process-{os.getpid()}").touch()
        if v["b"] > 1.5:
            raise ArithmeticError("no equilibrium")
        return 1.5 - v["a"]

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        for number, executor in enumerate((client, client.get_executor())):
            g = rel.external(solver, batched=False, executor=executor, journal=tmp_path / f"runs-{number}")
            assert rel.form(g, X).beta == pytest.approx(1.5)
        with pytest.warns(rel.AssumptionWarning, match="ArithmeticError: no equilibrium"):
            rel.monte_carlo(g, X, key=key, samples=100)
    assert len(list(tmp_path.glob("process-*"))) == 2
    assert g.failures and all(run.inputs["b"] > 1.5 for run in g.failures)


SAMPLERS = {
    "monte carlo": lambda g, key: rel.monte_carlo(g, X, key=key, samples=4000),
    "quasi": lambda g, key: rel.quasi_monte_carlo(g, X, key=key, samples=4096),
    "importance": lambda g, key: rel.importance_sampling(g, X, key=key, samples=4000, around=[0.5, 0.0]),
    "subset": lambda g, key: rel.subset_simulation(g, X, key=key, samples=3000),
    "automatic": lambda g, key: rel.failure_probability(g, X, key=key),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name != "monte carlo")) for name in SAMPLERS]
)
def test_failed_runs_give_bounds_and_never_count_as_safe(name, key):
    g = rel.external(diverges_in_b, batched=False)
    with pytest.warns(rel.AssumptionWarning, match=r"Diverged: no equilibrium.*counted as failures"):
        result = SAMPLERS[name](g, key)
    least = norm.sf(1.5) * norm.cdf(2)
    most = least + norm.sf(2)
    assert result.probability == result.bounds[1] == pytest.approx(most, rel=4 * float(result.cov))
    assert result.bounds[0] == pytest.approx(least, abs=4 * most * float(result.cov))
    assert result.interval[0] < result.bounds[0] < 0.85 * result.bounds[1]
    assert g.failures and all(run.inputs["b"] > 2 and "no equilibrium" in run.error for run in g.failures)


def test_the_samples_at_fault_in_a_batch_are_found(key):
    def solver(v):
        if np.any(v["b"] > 2):
            raise Diverged("no equilibrium")
        return margin(v)

    alone = rel.monte_carlo(rel.external(diverges_in_b, batched=False), X, key=key, samples=400)
    with pytest.warns(rel.AssumptionWarning, match="runs were repeated"):
        together = rel.monte_carlo(rel.external(solver), X, key=key, samples=400)
    assert alone.undefined > 0
    np.testing.assert_array_equal(together.bounds, alone.bounds)


@pytest.mark.parametrize("options", [{"batched": False}, {"batched": False, "workers": 3}, {}])
@pytest.mark.parametrize("method", ["form", "monte_carlo", "active_learning"])
def test_a_broken_model_raises_its_own_exception_at_once(method, options, key):
    raised = []

    def broken(v):
        raised.append(Diverged("no licence"))
        raise raised[-1]

    more = {"form": {}, "monte_carlo": {"key": key, "samples": 400}, "active_learning": {"key": key}}[method]
    with pytest.raises(Diverged, match="This one had the inputs") as caught:
        getattr(rel, method)(rel.external(broken, **options), X, throw=False, **more)
    assert any(caught.value is error for error in raised)
    assert len(raised) < 25


def test_too_large_a_share_of_failed_runs_stops_the_analysis(key):
    strict = rel.external(diverges_in_b, batched=False, max_failed=0.005)
    with pytest.raises(Diverged, match=r"max_failed=0\.005"):
        rel.monte_carlo(strict, X, key=key, samples=400)
    mostly_nan = rel.external(lambda v: np.where(v["b"] > -1, np.nan, 1.0))
    assert rel.monte_carlo(mostly_nan, X, key=key, samples=400, throw=False).status == rel.Status.UNDEFINED


def test_under_jit_a_failed_run_is_not_forgiven(key):
    g = rel.external(lambda v: np.where(v["b"] > 2, np.nan, margin(v)))
    assert jax.jit(lambda key: rel.monte_carlo(g, X, key=key, samples=400).code)(key) == rel.Status.UNDEFINED


def test_a_run_that_times_out_is_a_failed_run(key):
    release = threading.Event()

    def hangs(v):
        release.wait(30 if v["b"] > 2.3 else 0)
        return margin(v)

    g = rel.external(hangs, batched=False, timeout=0.5, workers=8)
    with pytest.warns(rel.AssumptionWarning, match="TimeoutError"):
        result = rel.monte_carlo(g, X, key=key, samples=400)
    release.set()
    assert result.undefined == len(g.failures) > 0
    assert all(run.inputs["b"] > 2.3 for run in g.failures)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be from 1"),
        ({"workers": ThreadPoolExecutor(1)}, "executor="),
        ({"executor": 4}, "no submit"),
        ({"timeout": -1}, "timeout must be"),
        ({"max_failed": 30}, "max_failed must be"),
        ({"journal": __file__}, "a journal is a folder"),
        ({"name": 1}, "name must be text"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(rel.InputError, match=message):
        rel.external(margin, **options)


@pytest.mark.parametrize("answer", [None, "1.5", True, [1.0, 2.0]])
def test_an_answer_that_is_no_number_is_refused(answer):
    with pytest.raises(rel.InputError, match="the external model must give"):
        rel.form(rel.external(lambda v: answer, batched=False), X)


class Cluster:
    """Like submitit's, it pickles results and wraps errors; like Dask's, it remembers equal calls."""

    def __init__(self, lost_after=np.inf):
        self.lost_after = lost_after
        self.memory = {}

    def submit(self, function, *arguments):
        if len(self.memory) >= self.lost_after:
            raise ConnectionError("the scheduler is gone")
        if (name := repr(arguments)) not in self.memory:
            self.memory[name] = future = Future()
            try:
                future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
            except Exception as error:
                future.set_exception(RuntimeError(f"the job failed: {error}"))
        return self.memory[name]


class NoEquilibrium(Exception):
    def __init__(self, step, residual):  # unpickling calls this with the message alone
        super().__init__(f"residual {residual} in step {step}")


def test_a_lost_cluster_stops_the_analysis_and_the_next_call_ends_it(key, tmp_path):
    def analyse(cluster):
        g = rel.external(margin, batched=False, executor=cluster, workers=1, journal=tmp_path)
        return rel.monte_carlo(g, X, key=key, samples=100)

    with pytest.raises(rel.ReliabilityError, match=r"executor \(Cluster\).*scheduler is gone"):
        analyse(Cluster(lost_after=70))
    second = Cluster()
    assert analyse(second).probability == rel.monte_carlo(margin, X, key=key, samples=100).probability
    assert len(second.memory) == 30


def test_an_executor_gives_the_models_own_errors_and_forgets_them():
    errors = [Diverged("no licence")]

    def model(v):
        if errors:
            raise errors[0]
        return margin(v)

    g = rel.external(model, batched=False, executor=Cluster(), workers=1)
    with pytest.raises(Diverged, match="no licence"):
        rel.form(g, X)
    errors[0] = rel.InputError("a wrong deck")
    with pytest.raises(rel.InputError, match="a wrong deck"):
        rel.form(g, X)
    errors[0] = NoEquilibrium(3, 0.5)
    with pytest.raises(RuntimeError, match=r"(?s)residual 0\.5 in step 3.*This one had the inputs"):
        rel.form(g, X)
    errors.clear()
    assert rel.form(g, X).beta == pytest.approx(1.5)


def test_a_full_disk_is_no_collapse(key):
    def model(v):
        if v["b"] > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        return margin(v)

    with pytest.raises(OSError, match="says nothing of the structure"):
        rel.monte_carlo(rel.external(model, batched=False), X, key=key, samples=100)
