"""Two pieces of linear algebra that the fit spends its time in."""

import numpy as np
from scipy import linalg, sparse

from ..likelihoods.exact import kernel

# Added to the diagonal of XᵀX: too little to matter where X has full rank, and enough to invert it
# where a parameter acts on no frame.
TINY_RIDGE = 1e-6
SPARSE_BELOW = 4  # A row is sparse if fewer than one entry in this many is filled.


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    factor = linalg.cholesky(matrix.T, lower=True)
    lower, _ = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
    return lower + np.tril(lower, -1).T


def gram(matrix: sparse.csr_array) -> np.ndarray:
    """XᵀX."""
    return sandwich(matrix, np.ones((matrix.shape[0], 1)))


def sandwich(matrix: sparse.csr_array, bands: np.ndarray) -> np.ndarray:
    """XᵀBX for the symmetric B with B[t, t+k] = bands[t, k]."""
    half = _half_product(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], bands)
    return half + half.T


@kernel
def _half_product(
    row_starts: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, bands: np.ndarray
) -> np.ndarray:
    """The part of XᵀBX from one triangle of B and half its diagonal, for X in CSR form."""
    frames = len(bands)
    product = np.zeros((size, size))
    banded_row = np.zeros(size)  # Σ_u B[t, u]·X[u]
    for t in range(frames):
        stop = min(t + bands.shape[1], frames)
        own_columns = columns[row_starts[t] : row_starts[t + 1]]
        own_values = values[row_starts[t] : row_starts[t + 1]]
        # If few entries of the banded row are filled, it pays to add them one by one.
        is_sparse = row_starts[stop] - row_starts[t] < size // SPARSE_BELOW
        for u in range(t, stop):
            weight = bands[t, u - t]
            if u == t:
                weight /= 2
            for j in range(row_starts[u], row_starts[u + 1]):
                if is_sparse:
                    target = product[columns[j]]
                    scaled = weight * values[j]
                    for i in range(len(own_columns)):
                        # An unsigned index spares numba the check for a negative one.
                        target[np.uint64(own_columns[i])] += scaled * own_values[i]
                else:
                    banded_row[columns[j]] += weight * values[j]
        if not is_sparse:
            for i in range(len(own_columns)):
                target = product[own_columns[i]]
                for j in range(size):
                    target[j] += own_values[i] * banded_row[j]
            banded_row[:] = 0.0
    return product
