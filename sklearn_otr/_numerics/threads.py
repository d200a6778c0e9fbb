"""Keep BLAS from competing with joblib's workers."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    # Finding the loaded libraries takes longer than a block of replicates.
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, which also makes its rounding the same in every worker."""
    return _controller().limit(limits=1, user_api="blas")
