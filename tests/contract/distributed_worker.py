"""One of the two processes that `test_devices.py` starts."""

import sys
from functools import partial

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import itl_jax as itl
from tests.cases import DICTIONARY, SPARSITY, noisy_signals

SIGNALS = noisy_signals(DICTIONARY, 12)


def losses(signals):
    objective = partial(itl.holdout_loss, sparsity=SPARSITY)
    start = {"p": 1.9, "sigma_scale": 3.0}
    return itl.tune(objective, start, DICTIONARY, signals, jax.random.key(0), steps=4)[1].loss


def main(address, rank, folder):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    uneven = np.split(SIGNALS, [7])[rank]
    coded = itl.encode(itl.omp, DICTIONARY, uneven, SPARSITY, chunk_size=4)
    sharding = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    signals = jax.make_array_from_process_local_data(sharding, np.split(SIGNALS, 2)[rank])
    np.savez(f"{folder}/{rank}.npz", coef=coded.coef, losses=losses(signals))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
