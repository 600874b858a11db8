"""A model that is a class in the script, on the user's own processes and threads."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import multiprocessing
import rcadjax
from scipy.special import gammaln
import numpy as np


class Model:
    def __init__(self, centre):
        self.centre = np.array(centre)

    def __call__(self, x):
        return gammaln(2.0) - 0.5 * np.sum((x - self.centre) ** 2, axis=-1)


def main():
    processes = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    for executor, vectorized in ((processes, False), (ThreadPoolExecutor(2), True)):
        with executor:
            model = rcadjax.host(Model([1.0, -2.0]), vectorized, 1, executor)
            sampler = rcadjax.rcad_o(model, 0.05)
            ensemble = rcadjax.init(0, sampler, np.zeros((200, 2)))
            ensemble, _ = rcadjax.run(sampler, ensemble, 100)
        assert np.allclose(ensemble.position.mean(0), [1, -2], atol=0.3)
        assert model.num_evaluations >= 200 * 2 * 100


if __name__ == "__main__":
    main()
