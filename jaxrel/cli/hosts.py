"""Joins the processes of a Slurm or Open MPI job, also where JAX would not by itself."""

import importlib.util
import os
import zlib
from collections.abc import Mapping
from typing import Any

import jax

from jaxrel.core.errors import InputError

# the range that JAX's own detection takes a port from
_FIRST_PORT = 61440
_PORTS = 4096


def join_hosts() -> None:
    options = cluster_options(os.environ)
    try:
        jax.distributed.initialize(**options)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"--distributed could not join a cluster: start the command with srun or mpirun ({error})"
        ) from error


def cluster_options(environment: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize` that JAX would miss or get wrong."""
    options: dict[str, Any] = {}
    if "OMPI_COMM_WORLD_SIZE" in environment:
        alone = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == "1"
        if "OMPI_MCA_orte_hnp_uri" not in environment:  # by which JAX knows Open MPI, until version 4
            options = _open_mpi_5(environment)
    else:
        tasks = environment.get("SLURM_NTASKS")
        alone = tasks is not None and tasks == environment.get("SLURM_STEP_NUM_NODES")
    # JAX gives every process one GPU, even if it has a host to itself.
    if alone and "JAX_LOCAL_DEVICE_IDS" not in environment:
        options.pop("local_device_ids", None)
        if count := _gpus(environment):
            options["local_device_ids"] = list(range(count))
    return options


def _open_mpi_5(environment: Mapping[str, str]) -> dict[str, Any]:
    size = environment["OMPI_COMM_WORLD_SIZE"]
    address = environment.get("JAX_COORDINATOR_ADDRESS")
    if address is None and environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == size:
        job = zlib.crc32(environment.get("PMIX_NAMESPACE", "").encode())
        address = f"127.0.0.1:{_FIRST_PORT + job % _PORTS}"
    if address is None and importlib.util.find_spec("mpi4py"):
        return {"cluster_detection_method": "mpi4py"}
    if address is None:
        raise InputError(
            "--distributed cannot tell the first host under Open MPI 5: install mpi4py, or start it with "
            "mpirun -x JAX_COORDINATOR_ADDRESS=HOST:PORT, where HOST runs rank 0"
        )
    options: dict[str, Any] = {
        "coordinator_address": address,
        "num_processes": int(size),
        "process_id": int(environment["OMPI_COMM_WORLD_RANK"]),
        "cluster_detection_method": "deactivate",
    }
    if "JAX_LOCAL_DEVICE_IDS" not in environment:
        options["local_device_ids"] = [int(environment.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))]
    return options


def _gpus(environment: Mapping[str, str]) -> int:
    """How many the job has on this host; 0 if it does not say."""
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if environment.get(name):
            return len(environment[name].split(","))
    return int(environment.get("SLURM_GPUS_ON_NODE", 0))
