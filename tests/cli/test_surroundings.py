"""The compilation cache, and the launchers of a cluster."""

import os

import jax
import pytest
from jax._src.compilation_cache import compress_executable

import jaxrel as rel
from jaxrel.cli import cache, hosts

MPI_5 = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}


def test_an_entry_that_was_cut_short_is_removed(tmp_path):
    whole = compress_executable(bytes(range(256)) * 50)
    for name, content in {"a-cache": whole, "b-cache": whole, "c-cache": b"", "notes": b"mine"}.items():
        (tmp_path / name).write_bytes(content)
    cache.remove_damaged(tmp_path)
    (tmp_path / "b-cache").write_bytes(whole[:-20])
    cache.remove_damaged(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "notes", "checked"}


def test_the_entries_used_longest_ago_make_room(tmp_path):
    times = {"a-cache": (900, 100), "b-kernel": (200, 200), "c-cache": (300, 300)}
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
