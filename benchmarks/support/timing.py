"""Time jobs, beside one plain NumPy pass over the same data."""

import argparse
import time
import timeit
import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from .tables import add_data_option, add_write_option

Job = Callable[[], object]


def seconds(
    *jobs: Job, repeats: int = 7, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """Return each job's median time. They take turns, so a slow spell hits them alike.

    A job of over ten seconds is run once.
    """
    first = [timeit.timeit(job, number=1, timer=clock) for job in jobs]
    counts = [max(int(0.1 / max(each, 1e-6)), 1) for each in first]
    rounds = [
        [
            once if once > 10 else timeit.timeit(job, number=count, timer=clock) / count
            for job, count, once in zip(jobs, counts, first, strict=True)
        ]
        for _ in range(repeats)
    ]
    return np.median(rounds, axis=0).tolist()


def peak_bytes(job: Job) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def one_pass(X: np.ndarray, Y: np.ndarray) -> Job:
    """The objective and its gradient at setting 1's rule, on the scale of the bandwidth."""
    D, g = (
        np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-300)]),
        Y.astype(float),
    )
    b = np.zeros(D.shape[1])
    b[:4] = np.array([-1, -1, 1, 1]) / (np.sqrt(3) * 1.1 * len(D) ** -0.2)

    def evaluate() -> object:
        u = D @ b
        return ndtr(u) @ g, (np.exp(-u * u / 2) * g) @ D

    return evaluate


def timing_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="small sizes, to check the code")
    add_write_option(mode)
    add_data_option(parser)
    return parser
