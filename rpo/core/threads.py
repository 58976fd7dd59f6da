"""Several BLAS threads in each rank would oversubscribe the cores, so the default is one."""

import os

VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


def chosen_by_user() -> bool:
    """Whether the environment says how many threads to use."""
    return any(name in os.environ for name in VARIABLES)


def default_to_one() -> None:
    """Call before NumPy is imported, so that no idle threads start at all."""
    if not chosen_by_user():
        os.environ.update(dict.fromkeys(VARIABLES, "1"))
