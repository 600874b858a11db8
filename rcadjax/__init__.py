"""Langevin Monte Carlo for densities that can be evaluated but not differentiated."""

from rcadjax import targets, theory
from rcadjax.checkpoint import load
from rcadjax.density.host import host
from rcadjax.ensemble.run import Ensemble, init, run
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.samplers import (
    lmc_o,
    lmc_u,
    rcad_o,
    rcad_u,
    rcd_o,
    rcd_u,
    spsa_o,
    spsa_u,
    svrg_o,
    svrg_u,
)
from rcadjax.result import Result
from rcadjax.sample import sample
from rcadjax.streaming import estimate

__all__ = [
    "Ensemble",
    "Result",
    "Sampler",
    "estimate",
    "host",
    "init",
    "lmc_o",
    "lmc_u",
    "load",
    "rcad_o",
    "rcad_u",
    "rcd_o",
    "rcd_u",
    "run",
    "sample",
    "spsa_o",
    "spsa_u",
    "svrg_o",
    "svrg_u",
    "targets",
    "theory",
]
