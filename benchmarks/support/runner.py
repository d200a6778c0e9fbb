"""Run seeded simulations in parallel, keeping finished runs so that a study can resume."""

import argparse
import hashlib
import json
import sys
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import sklearn_otr
from sklearn_otr._numerics.process import one_blas_thread

from .tables import add_data_option, add_write_option

HERE = Path(__file__).parent
_RUNS_PER_FILE = 10

Trial = Callable[..., dict[str, float]]


@dataclass(frozen=True)
class Runner:
    """The options of a simulation command."""

    quick: bool
    jobs: int
    store: Path
    write: bool
    data: Path | None
    fraction: float
    only: str | None = None

    @classmethod
    def from_command_line(cls, description: str | None) -> Self:
        parser = argparse.ArgumentParser(description=description)
        mode = parser.add_mutually_exclusive_group()
        mode.add_argument("--quick", action="store_true", help="two runs a cell, to check the code")
        add_write_option(mode)
        parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
        parser.add_argument(
            "--store", type=Path, default=HERE.parent / ".runs", help="finished runs"
        )
        parser.add_argument("--fraction", type=float, default=1.0, help="of the runs, for a look")
        parser.add_argument("--only", help="the name of one part, such as real_trials")
        add_data_option(parser)
        return cls(**vars(parser.parse_args()))

    def run(self, *parts: Callable[["Runner"], None]) -> None:
        if self.only not in (None, *(names := [each.__name__ for each in parts])):
            raise SystemExit(f"--only takes one of {names}.")
        for part in parts:
            if self.only in (None, part.__name__):
                part(self)

    @cached_property
    def folder(self) -> Path:
        """Named after the code, so that runs of older code are never reused."""
        sources = sorted(Path(sklearn_otr.__file__).parent.rglob("*.py"))
        sources += sorted(HERE.parent.rglob("*.py"))
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
        return self.store / digest.hexdigest()[:12]

    def cell(
        self,
        trial: Trial,
        design: str,
        n: int,
        method: str,
        runs: int = 1000,
        is_peer: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Return a row per run. Every method meets the same studies.

        Another library's runs, with ``is_peer``, are kept whatever changes here.
        """
        if trial.__module__ == "__main__":
            # Workers import it by name, since SciPy's functions in its globals do not pickle.
            trial = getattr(import_module(sys.modules["__main__"].__spec__.name), trial.__name__)
        runs = 2 if self.quick else max(round(runs * self.fraction), min(runs, 2))
        folder = self.store / "peers" if is_peer else self.folder
        folder /= f"{trial.__name__} {design} {n} {method}".replace(" ", "_")
        trial = partial(trial, **options)
        folder.mkdir(parents=True, exist_ok=True)
        parts = [range(at, min(at + _RUNS_PER_FILE, runs)) for at in range(0, runs, _RUNS_PER_FILE)]
        files = {folder / f"{part.start}-{part.stop}.json": part for part in parts}
        if missing := [file for file in files if not file.exists()]:
            finished = Parallel(self.jobs, return_as="generator_unordered")(
                delayed(_run_part)(file, files[file], trial, design, n, method) for file in missing
            )
            stored = runs - sum(len(files[file]) for file in missing)
            with tqdm(desc=f"{design}, n={n}, {method}", total=runs, initial=stored) as bar:
                for count in finished:
                    bar.update(count)
        return pd.DataFrame([row for file in files for row in json.loads(file.read_text())])


def _run_part(file: Path, runs: range, trial: Trial, design: str, n: int, method: str) -> int:
    rows: list[dict[str, Any]] = []
    for run in runs:
        rng = np.random.default_rng([zlib.crc32(design.encode()), n, run])
        # The trials read the warnings from the fitted estimators.
        with warnings.catch_warnings(action="ignore", category=UserWarning), one_blas_thread():
            rows.append(
                {name: float(value) for name, value in trial(design, n, method, rng).items()}
            )
    # An interruption must not leave half a file to be read back.
    unfinished = file.with_suffix(".part")
    unfinished.write_text(json.dumps(rows))
    unfinished.replace(file)
    return len(rows)
