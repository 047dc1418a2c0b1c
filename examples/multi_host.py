"""Fit one mixture to rows that lie on several hosts, and stay there.

Start this once on each host. Under Slurm or Open MPI, JAX finds the other hosts itself:

    srun python multi_host.py 'rows-{rank}.npy' 5

Otherwise give each process its rank, and all of them the first one's address:

    python multi_host.py 'rows-{rank}.npy' 5 --coordinator first-host:9876 --hosts 2 --rank 0

Each host reads its own table, and saves its rows' labels beside it.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import numpyro_watson as nw


def spread(rows: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """One table and its weights, from every host's rows. Padding makes the devices' parts equal."""
    sharding = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    devices = jax.local_device_count()
    length = devices * -(-int(process_allgather(len(rows)).max()) // devices)
    padded = np.pad(rows, ((0, length - len(rows)), (0, 0)))
    weight = np.arange(length) < len(rows)
    x, weight = (jax.make_array_from_process_local_data(sharding, a) for a in (padded, weight))
    return x, weight


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", help="a .npy file; {rank} stands for this host's rank")
    parser.add_argument("num_components", type=int)
    parser.add_argument("--coordinator", help="host:port of rank 0")
    parser.add_argument("--hosts", type=int)
    parser.add_argument("--rank", type=int)
    arguments = parser.parse_args()
    jax.distributed.initialize(arguments.coordinator, arguments.hosts, arguments.rank)

    path = Path(arguments.table.format(rank=jax.process_index()))
    rows = np.load(path)
    x, weight = spread(rows)
    # Every host makes the same call with the same key, and gets the same fit.
    fit = nw.fit_mixture(jax.random.key(0), x, arguments.num_components, sample_weight=weight)
    np.save(path.with_suffix(".labels.npy"), fit.predict(rows))
    print(fit)


if __name__ == "__main__":
    main()
