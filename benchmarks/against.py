"""Is this code as fast as an earlier commit, and does it find peaks as high?"""

import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
from threadpoolctl import threadpool_limits

import sklearn_otr as otr
from sklearn_otr import datasets
from sklearn_otr._rules.base import train
from sklearn_otr._study.study import read_sample

from .support import real
from .support.tables import publish
from .support.timing import seconds, timing_parser

JOBS = {
    "one fit": lambda package: package.SmoothOTRClassifier(),
    "500 replicates": lambda package: package.BootstrapOTR(cv=None),
    "with the held-out value": lambda package: package.BootstrapOTR(),
}


def load(commit: str, folder: Path) -> ModuleType:
    """Import the package as it was at ``commit``, under another name."""
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", commit, "sklearn_otr"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    spec = importlib.util.spec_from_file_location("earlier", folder / "sklearn_otr/__init__.py")
    sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package


def timings(earlier: ModuleType, quick: bool) -> Iterator[list[str]]:
    for n, count in {300: 1}.items() if quick else {300: 9, 1000: 9, 10_000: 5, 100_000: 1}.items():
        studies = [datasets.make_paper_setting(1, n, random_state=seed) for seed in range(count)]
        row = [f"{n:,}", str(count)]
        for job in JOBS.values():
            now, before = np.transpose(
                [
                    seconds(
                        *(partial(job(each).fit, s.X, s.A, s.Y) for each in (otr, earlier)),
                        repeats=3,
                    )
                    for s in studies
                ]
            )
            row.append(f"{np.median(now / before):.2f} ({now.sum() / before.sum():.2f})")
        yield row


def shortfall(earlier: ModuleType, trial: real.Trial) -> float:
    """Return the earlier rule's objective less this one's, in standard errors."""
    rule = otr.SmoothOTRClassifier(bias_correction=False, **trial.options)
    summit = train(rule, read_sample(trial.X, trial.y)).fit.summit
    other = earlier.SmoothOTRClassifier(bias_correction=False, **trial.options)

    def height(index: np.ndarray) -> float:
        if not np.ptp(index):
            return summit.gains.sum() * (index[0] > 0)
        scaled = index / index.std() / summit.surface.bandwidth
        return summit.gains @ summit.surface.kernel.step(scaled)

    before, now = (
        height(r.decision_function(trial.X)) for r in (other.fit(trial.X, trial.y), rule)
    )
    return (before - now) / summit.std_error


def main() -> None:
    parser = timing_parser(__doc__)
    parser.add_argument("commit", help="such as c433993, which is release 0.1.0")
    options = parser.parse_args()
    show = partial(publish, write=options.write)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        earlier = load(options.commit, Path(folder))
        show("against: time", ["n", "studies", *JOBS], timings(earlier, options.quick))
        rows = [
            [name, f"{len(trial.X):,}", f"{shortfall(earlier, trial):z.2f}"]
            for name, trial in real.comparisons(options.data)
            if "rewards" not in trial.options  # its objects belong to this release
        ]
        show("against: height", ["comparison", "rows", "shortfall"], rows)


if __name__ == "__main__":
    main()
