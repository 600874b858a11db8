"""Devices that exist only as descriptions, for their real compilers."""

import os
import socket
from typing import Any

import numpy as np
from jax.experimental import topologies

from experiments.accelerators import listings

# An H100 SXM, with figures from OpenXLA's list of devices.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
}
"""
_TPU_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",  # without this, libtpu asks a cloud metadata address
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
CHIPS = ("h100", "v5e")
# What each does in a picosecond. An H100's 132 cores have 128 lanes, and a v5e runs at 1.5 GHz.
_RATES = {
    "gpu": {"issued": 132 * 128 * 1.98e-3, "bytes": 3.35},
    "tpu": {"issued": 1.5e-3, "cycles": 1.5e-3},
}


def picoseconds(platform: str, cost: dict[str, float]) -> float:
    """By the slower of a chip's two measures."""
    return float(np.max([cost[kind] / rate for kind, rate in _RATES[platform].items()]))


def describe(chip: str) -> list[Any]:
    """Four devices, on which programs compile and cannot run."""
    if os.environ.get("JAX_PLATFORMS") != "cpu":
        raise SystemExit("Set JAX_PLATFORMS=cpu, as `make accelerators` does.")
    if chip == "h100":
        return topologies.get_topology_desc(
            "gpu", "cuda", target_config=_H100, topology="1x1x4"
        ).devices
    if any(os.environ.get(name) != value for name, value in _TPU_SETTINGS.items()):
        raise SystemExit(
            f"libtpu needs {_TPU_SETTINGS} in the environment. Use `make accelerators`."
        )
    if socket.if_nameindex() != [(1, "lo")]:
        raise SystemExit(
            "Load libtpu with no network, under `unshare -n`. Use `make accelerators`."
        )
    os.environ["LIBTPU_INIT_ARGS"] = listings.libtpu_flags()
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices
