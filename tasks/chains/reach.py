"""Where a chain can go at all, whatever the probabilities: searches of its graph."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tasks.arrays import ENDING, Floats


def may_end(matrix: sparse.csr_array) -> np.ndarray:
    """Mark the rows that give the process a chance of ending."""
    return matrix.sum(axis=1) < 1 - ENDING


def steps_from(graph: sparse.sparray, sources: np.ndarray) -> Floats:
    """Return the fewest moves to each state from any that is marked, or inf if there is no way."""
    if sources.all() or not sources.any():
        return np.where(sources, 0.0, np.inf)
    rows = sparse.csr_array(graph)
    edges = np.ones(rows.nnz), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    graph = sparse.csr_array(edges, shape=rows.shape)
    return csgraph.dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)


def endless(matrix: sparse.csr_array) -> np.ndarray:
    """Mark the states from which a chain can never end. Moves that round-off hides do not count."""
    return steps_from((matrix > ENDING / 100).T, may_end(matrix)) == np.inf


def stopped(matrix: sparse.csr_array, stops: np.ndarray) -> sparse.csr_array:
    """Return the matrix with the marked rows emptied, so that the chain ends there."""
    return sparse.csr_array(sparse.diags_array(1.0 * ~stops) @ matrix)
