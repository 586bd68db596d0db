"""One of two processes on loopback: factors its own rows, saves its own part."""

import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxqlp

if __name__ == "__main__":
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    folder = Path(sys.argv[3])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
    rows = np.load(folder / f"rows{rank}.npy")
    f = jaxqlp.rqlp(
        jax.random.key(0), jax.make_array_from_process_local_data(sharding, rows), 3
    )
    local = {name: X.addressable_data(0) for name, X in f._asdict().items()}
    np.savez(folder / f"factors{rank}.npz", **local)
    jax.distributed.shutdown()
