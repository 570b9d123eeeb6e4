"""Run by the tests as a process of its own: `python -m tests.spread PARTS [PORT RANK]`. It prints JSON."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
if len(sys.argv) > 2:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[2]}", 2, int(sys.argv[3]), coordinator_bind_address=f"127.0.0.1:{sys.argv[2]}"
    )

import jaxrel as rel  # noqa: E402
from tests.planning import exact  # noqa: E402

key, x = jax.random.key(0), rel.RandomVector({"u": rel.Normal(mean=np.zeros(4), std=1)})
g = lambda v, beta=3.5: beta - v["u"].sum() / 2
subset = rel.subset_simulation(g, x, key=key, samples=20_001, devices="all")
posterior = rel.bus(lambda v: -2 * (v["u"][0] - 2) ** 2, x, key=key, samples=40_000, devices="all")
found = {
    "devices": jax.device_count(),
    "monte_carlo": [
        float(rel.monte_carlo(g, x, key=key, samples=10**6 + 3, devices=d).probability)
        for d in ("all", jax.devices()[::2])
    ],
    "subset": [float(subset.probability), float(subset.cov), np.asarray(subset.thresholds[:2]).tolist()],
    "bus": [float(posterior.log_evidence), float(posterior.cov), float(posterior.samples["u"][:, 0].mean())],
    "form": rel.sweep(
        lambda beta: rel.form(lambda v: g(v, beta), x).beta, np.arange(1.0, 8), devices="all"
    ).tolist(),
}
for engine in sys.argv[1].split(","):
    found[engine] = rel.assess(
        exact.system(), key=key, engine=engine, target_cov=0.05, devices="all"
    ).annual.to_dict()
print(json.dumps(found))
