"""Keeping BLAS from starting threads, which only spin on matrices this small."""

import os


def limit_blas_threads() -> None:
    """Call before numpy is imported. A value that the user has set stays."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
