"""Building a problem file's operators: as arrays for few levels, and sparsely for many."""

import io
from functools import reduce
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..._engines.exponentials.chain import count_numbers
from ..._model.operators.compact import LARGEST_ALWAYS_DENSE
from ..._model.operators.sparse import as_sparse
from ..._support.memory import require_host_memory
from ..._support.text import byte_size
from ..text import MOST_LEVELS

# A NumPy array, or a SciPy sparse one.
Matrix = Any
_BYTES_AN_ENTRY = 100  # with its indices, and the copies that checking it makes


def _scipy() -> Any:
    from scipy import sparse  # noqa: PLC0415 - slow to load, and only many levels need it

    return sparse


def check_levels(size: Any) -> int:
    whole = not isinstance(size, bool) and isinstance(size, int | float) and size >= 1 and size % 1 == 0
    if not whole or size > MOST_LEVELS:
        needed = 8 * count_numbers(2 * int(size), 1, 1, np.dtype(float)) if whole and size < 1e100 else 0
        raise ValueError(
            f"the number of levels must be a whole number within the limit of {MOST_LEVELS:,}, but is "
            + (
                f"{int(size):,}: even one ket's gradient would need about {byte_size(needed)}."
                if needed
                else f"{size!r}."
            )
        )
    return int(size)


def on_diagonal(entries: np.ndarray, offset: int = 0) -> Matrix:
    if len(entries) + abs(offset) <= LARGEST_ALWAYS_DENSE:
        return np.diag(entries.astype(complex), offset)
    return _scipy().diags_array(entries.astype(complex), offsets=offset, format="csr")


def tensor_product(factors: list[Matrix]) -> Matrix:
    if check_levels(prod(factor.shape[0] for factor in factors)) <= LARGEST_ALWAYS_DENSE:
        return reduce(np.kron, factors)
    factors = [_scipy().csr_array(factor) for factor in factors]
    require_host_memory(
        _BYTES_AN_ENTRY * prod(float(x.nnz) for x in factors), "This tensor product", "Use fewer levels."
    )
    return reduce(lambda left, right: _scipy().kron(left, right, "csr"), factors)


def read_sparse(path: Path, data: bytes) -> Matrix:
    """The operator in a file that `scipy.sparse.save_npz` wrote."""
    try:
        matrix = _scipy().load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # an index out of range would crash SciPy
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is not a whole file from scipy.sparse.save_npz: {error}") from error
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise ValueError(
            f"{path} must hold a matrix of numbers, but holds {matrix.dtype} of shape {matrix.shape}."
        )
    size = check_levels(max(matrix.shape))
    return (
        matrix.toarray().astype(complex)
        if size <= LARGEST_ALWAYS_DENSE
        else _scipy().csr_array(matrix, dtype=complex)
    )


def as_own(matrix: Matrix) -> Any:
    """An array, or the library's sparse operator, whose numbers a sweep can scale."""
    return matrix if (sparse := as_sparse(matrix)) is None else sparse
