"""The compilation cache, and the launchers of a cluster."""

import os
import subprocess
import sys

import jax
import pytest

import jaxrel as rel
from jaxrel.cli import cache, hosts

MPI_5 = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}

SMALL_RUN = """
import jax, numpy as np
from jaxrel.cli.cache import keep_compiled_kernels
from jaxrel.core.kernel import Kernel
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
keep_compiled_kernels()
assert Kernel(lambda x: x.sum())(np.arange(4.0)).item() == 6
print(events.count("cache_hits"), events.count("cache_misses"))
"""
needs_owners = pytest.mark.skipif(os.name != "posix", reason="folders have no mode here")


def small_run(home, **settings):
    """In a process of its own: the kernels found in the cache, those added to it, and what it said."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(home)} | {name: str(value) for name, value in settings.items()}
    line = [sys.executable, "-c", SMALL_RUN]
    done = subprocess.run(line, env=environment, capture_output=True, text=True, check=True)
    return *map(int, done.stdout.split()), done.stderr


def test_a_later_run_finds_its_kernels_and_makes_anew_those_that_were_cut_short(tmp_path):
    found, added, said = small_run(tmp_path)
    assert (found, said) == (0, "") and added >= 2
    folder = tmp_path / "jaxrel"
    cache.remove_damaged(folder)
    entry = max(folder.glob("*-cache"), key=lambda entry: entry.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:-20])
    (folder / "empty-cache").touch()
    assert small_run(tmp_path) == (added - 1, 1, "")
    assert len(list(folder.glob("*-cache"))) == added


@pytest.mark.parametrize(
    "setting",
    [
        {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 1000},
        {"JAX_COMPILATION_CACHE_MAX_SIZE": 10},
    ],
)
@pytest.mark.long
def test_the_settings_of_jax_are_obeyed(tmp_path, setting):
    assert small_run(tmp_path, **setting)[2] == ""
    assert not list(tmp_path.rglob("*-cache"))


@needs_owners
@pytest.mark.long
def test_a_chosen_folder_is_used_unless_others_can_write_to_it(tmp_path):
    chosen = tmp_path / "chosen"
    added = small_run(tmp_path, JAX_COMPILATION_CACHE_DIR=chosen)[1]
    assert len(list(chosen.glob("*-cache"))) == added > 0 and list(tmp_path.iterdir()) == [chosen]
    chosen.chmod(0o777)
    found, added, said = small_run(tmp_path, JAX_COMPILATION_CACHE_DIR=chosen)
    assert (found, added) == (0, 0) and "another user" in said


@needs_owners
def test_a_folder_of_another_user_or_of_a_group_is_not_private(tmp_path, monkeypatch):
    assert cache.is_private(tmp_path)
    tmp_path.chmod(0o770)
    assert not cache.is_private(tmp_path)
    tmp_path.chmod(0o755)
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert not cache.is_private(tmp_path)


def test_the_entries_used_longest_ago_make_room(tmp_path):
    times = {"a-cache": (900, 100), "b-cache": (200, 200), "c-cache": (300, 300)}
    for name, (read, written) in times.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    cache.shrink(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "c-cache"}


def test_open_mpi_5_is_joined():
    on_one_host = hosts.cluster_options(
        MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2", "PMIX_NAMESPACE": "job@1"}
    )
    assert on_one_host["coordinator_address"].startswith("127.0.0.1:")
    assert (on_one_host["num_processes"], on_one_host["process_id"], on_one_host["local_device_ids"]) == (
        2,
        1,
        [1],
    )
    apart = MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}
    assert "local_device_ids" not in hosts.cluster_options(apart | {"JAX_COORDINATOR_ADDRESS": "first:1"})
    with pytest.raises(rel.InputError, match="JAX_COORDINATOR_ADDRESS"):
        hosts.cluster_options(apart)
    assert hosts.cluster_options(MPI_5 | {"OMPI_MCA_orte_hnp_uri": "version 4"}) == {}


def test_a_process_with_a_host_to_itself_gets_all_its_gpus():
    job = {"SLURM_STEP_NUM_NODES": "2", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert hosts.cluster_options(job | {"SLURM_NTASKS": "2"}) == {"local_device_ids": [0, 1, 2, 3]}
    assert hosts.cluster_options(job | {"SLURM_NTASKS": "8"}) == {}


@pytest.mark.parametrize("error", [ValueError, RuntimeError])
def test_a_failure_to_join_is_one_message(error, monkeypatch, command):
    def refuse(**_):
        raise error("no coordinator")

    monkeypatch.setattr(jax.distributed, "initialize", refuse)
    code, _, message = command("run", "weld", "--distributed")
    assert code == 2 and "could not join a cluster" in message and "no coordinator" in message
