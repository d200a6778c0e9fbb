"""Other libraries' causal forests, with their default settings and on one core."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np


def econml(X: np.ndarray, A: np.ndarray, Y: np.ndarray) -> Any:
    from econml.dml import CausalForestDML

    return CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=0).fit(Y, A, X=X)


@cache
def has_grf() -> bool:
    command = ["Rscript", "-e", "library(grf)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True, check=False).returncode
    )


def grf(
    X: np.ndarray, A: np.ndarray, Y: np.ndarray, people: np.ndarray, known: float | None
) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("train", "test", "out")]
        np.savetxt(files[0], np.column_stack([A, Y, X]), delimiter=",")
        np.savetxt(files[1], people, delimiter=",")
        subprocess.run(
            ["Rscript", Path(__file__).with_name("grf.R"), *files, str(known or "NA")], check=True
        )
        return np.loadtxt(files[2])
