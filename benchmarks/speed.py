"""How long do fits and bootstraps take on the paper's simulations?"""

import os
import platform
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import scipy
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import sklearn_otr as otr
from sklearn_otr import datasets
from sklearn_otr.datasets import SimulatedStudy

from .against import bootstraps
from .support.methods import EconML
from .support.tables import publish
from .support.timing import Job, one_pass, peak_bytes, seconds, timing_parser


def fit(study: SimulatedStudy) -> Job:
    return lambda: otr.SmoothOTRClassifier().fit(study.X, study.A, study.Y)


def bootstrap(study: SimulatedStudy, cv: int | None = None, **options: int) -> Job:
    return lambda: otr.BootstrapOTR(cv=cv, **options).fit(study.X, study.A, study.Y)


def trial(n: int) -> SimulatedStudy:
    return datasets.make_paper_setting(1, n, random_state=0)


def passes(shrink: int) -> list[list[str]]:
    small, null = trial(1000), datasets.make_no_effect(1000, random_state=0)
    large = datasets.make_many_covariates(1_000_000 // shrink, 20, random_state=0)
    cases = [
        ("500 replicates, n = 1,000, p = 3, per replicate", small, bootstrap(small), 500),
        ("the same with no effect", null, bootstrap(null), 500),
        ("one fit, n = 1,000, p = 3", small, fit(small), 1),
        ("the same with no effect", null, fit(null), 1),
        (f"one fit, n = {len(large.X):,}, p = 20", large, fit(large), 1),
    ]
    rows = []
    for name, study, job, per in cases:
        unit, total = seconds(one_pass(study.X, study.Y), job)
        memory = f"{peak_bytes(job) / study.X.nbytes:.1f} times X" if study is large else ""
        rows.append(
            [name, f"{total / unit / per:.1f}", f"{total:.3f}", f"{unit * 1e3:.3f}", memory]
        )
    return rows


def scaling(shrink: int) -> list[list[str]]:
    sizes = [n // shrink for n in (10_000, 100_000, 1_000_000)]
    studies = [trial(n) for n in sizes]
    cases = [
        (f"{job.__name__}, {few:,} to {many:,} rows", job(first), job(second))
        for job in (fit, bootstrap)
        for few, many, first, second in zip(sizes, sizes[1:], studies, studies[1:], strict=False)
    ]
    more = bootstrap(studies[0], n_bootstrap=5000)
    cases.append((f"500 to 5,000 replicates, {sizes[0]:,} rows", bootstrap(studies[0]), more))
    rows = []
    for name, first, second in cases:
        before, after = seconds(first, second, repeats=3)
        rows.append(
            [name, f"{after / before:.1f}", f"{peak_bytes(second) / peak_bytes(first):.1f}"]
        )
    return rows


def independent_work(n_threads: int) -> Job:
    """Work that shares out perfectly, to show what the machine's second core is worth."""
    halves = [np.linspace(-3, 3, 100_000)] * 2

    def run() -> object:
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(lambda u: sum(ndtr(u)[0] for _ in range(200)), halves))

    return run


def workers(shrink: int) -> list[list[str]]:
    rows = []
    for n, cv, n_jobs in ((100_000, None, 2), (100_000, 5, 2), (1000, None, -1), (1000, 5, -1)):
        study = trial(max(n // shrink, 1000))
        jobs = [bootstrap(study, cv, n_jobs=k) for k in (1, n_jobs)]
        jobs += map(independent_work, (1, 2))
        one, many, in_turn, at_once = seconds(
            *jobs, repeats=max(15 // shrink, 1), clock=time.perf_counter
        )
        name = f"n = {len(study.X):,}, `cv={cv}`, `n_jobs={n_jobs}`"
        ratios = [f"{many / one:.2f}", f"{at_once / in_turn:.2f}"]
        rows.append([name, f"{one:.3f}", f"{many:.3f}", *ratios])
    return rows


def rgenoud_seconds(study: SimulatedStudy) -> str:
    rscript = shutil.which("Rscript")
    loads = (
        rscript
        and not subprocess.run([rscript, "-e", "library(rgenoud)"], capture_output=True).returncode
    )
    if not loads:
        return "not installed"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "study.txt"
        np.savetxt(file, np.column_stack([2 * (2 * study.A - 1) * study.Y, study.X]))
        command = [rscript, Path(__file__).with_name("support") / "genoud.R", file]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[
            -1
        ]


def others(shrink: int) -> list[list[str]]:
    studies = [trial(max(n // shrink, 300)) for n in (1000, 10_000)]
    estimators = {
        "`SmoothOTRClassifier`": otr.SmoothOTRClassifier(),
        "`BootstrapOTR`: 500 replicates and the held-out value": otr.BootstrapOTR(),
        "`NonsmoothOTRClassifier`": otr.NonsmoothOTRClassifier(),
        "EconML `DRPolicyTree`": EconML("DRPolicyTree"),
        "EconML `DRPolicyForest`": EconML("DRPolicyForest"),
    }
    rows = []
    for name, estimator in estimators.items():
        jobs = [partial(estimator.fit, s.X, otr.make_target(s.A, s.Y)) for s in studies]
        rows.append([name, *(f"{time:.3f}" for time in seconds(*jobs, repeats=3))])
    return [*rows, ["R's rgenoud, default settings", *map(rgenoud_seconds, studies)]]


def trials(folder: Path | None, quick: bool) -> list[list[str]]:
    rows = []
    for name, study, build in islice(bootstraps(folder), 1 if quick else None):
        job = partial((estimator := build(otr)).fit, study.X, study.y)
        unit, total = seconds(one_pass(np.asarray(study.X), study.y["Y"]), job, repeats=3)
        size = "{:,} by {}".format(*study.X.shape)
        rows.append([name, size, estimator.verdict_, f"{total:.1f}", f"{total / unit:,.0f}"])
    return rows


def hardware() -> list[list[object]]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = [platform.python_version(), np.__version__, scipy.__version__]
    return [[names[0] if names else platform.processor(), os.cpu_count(), *versions]]


def main() -> None:
    options = timing_parser(__doc__).parse_args()
    shrink, show = (50 if options.quick else 1), partial(publish, write=options.write)
    warnings.simplefilter("ignore", UserWarning)
    show("hardware", ["processor", "cores", "Python", "NumPy", "SciPy"], hardware())
    header = ["bootstrap", "one worker (s)", "several (s)", "ratio", "the machine's best ratio"]
    show("workers", header, workers(shrink))
    with threadpool_limits(1):
        header = ["trial", "rows by columns", "verdict", "seconds", "passes"]
        show("trials", header, trials(options.data, options.quick))
        show(
            "passes",
            ["job", "passes", "seconds in all", "one pass (ms)", "peak extra memory"],
            passes(shrink),
        )
        show(
            "scaling", ["ten times the work", "times the time", "times the memory"], scaling(shrink)
        )
        show("others", ["seconds for one fit", "n = 1,000", "n = 10,000"], others(shrink))


if __name__ == "__main__":
    main()
