"""Share jobs out among joblib's workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed
from sklearn import config_context, get_config

from ._numerics.process import one_blas_thread, same_warning_filters

Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """Results never depend on these settings."""

    n_jobs: int | None = None
    prefer: str | None = None

    def run(
        self,
        function: Callable[..., Result],
        jobs: Sequence[tuple[Any, ...]],
        on_result: Callable[[Result], object],
    ) -> list[Result]:
        try:
            parallel = Parallel(self.n_jobs, prefer=self.prefer, return_as="generator")
        except ValueError:
            # The multiprocessing backend can only return everything at the end.
            parallel = Parallel(self.n_jobs, prefer=self.prefer)
        # scikit-learn's own Parallel would pass its settings on too, but it resets the warning
        # filters for each job, which is not safe in threads.
        config = get_config()
        calls = (delayed(_call)(function, config, *job) for job in jobs)
        results = []
        with one_blas_thread(), same_warning_filters():
            finished = parallel(calls)
            try:
                for result in finished:
                    results.append(result)
                    on_result(result)
            except KeyboardInterrupt as interrupt:
                # joblib stops its workers only if the interrupt reaches it.
                if hasattr(finished, "throw"):
                    finished.throw(interrupt)
                raise
        return results


def _call(function: Callable[..., Result], config: dict[str, Any], *arguments: Any) -> Result:
    with one_blas_thread(), config_context(**config):
        return function(*arguments)
