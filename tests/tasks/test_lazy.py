"""Lazy arrays against NumPy's own."""

import numpy as np
import pytest

import bellmanlp as bl
from tasks.streams.lazy import LazyArray

REAL = np.arange(120.0).reshape(2, 3, 4, 5)
LAZY = LazyArray(REAL.shape, REAL.ravel().__getitem__, float)
S = np.s_


@pytest.mark.parametrize(
    "key",
    [
        *(S[0], S[-1, 2, 3, 4], S[..., ::-2], S[:, 1:, ..., 3], S[1, 2:0], S[...], S[None, 1]),
        *(S[[1, 0]], S[:, [0, 2], [1, -1]], S[0, :, [1, 2]], S[:, 1, [[0], [3]], :2], REAL > 99),
        np.ix_([1], [0, 2], [3], [0, 4]),
    ],
)
def test_indexing_follows_numpy(key):
    np.testing.assert_array_equal(np.asarray(LAZY[key]), REAL[key], strict=True)


def test_it_works_in_arithmetic_and_in_slices_of_slices():
    assert (LAZY - LAZY[0]).max() == 60 == LAZY[1].min()
    assert LAZY[1][::2][1, 3][-1] == LAZY.reshape(-1)[119] == 119
    assert list(LAZY[0, 0, 0]) == [0, 1, 2, 3, 4]
    for key in (2, S[0, 0, 0, 0, 0], S[:, [3]]):
        with pytest.raises(IndexError):
            LAZY[key]


def test_a_huge_one_is_sliced_but_never_made_whole():
    huge = LazyArray((4, 2**40), lambda states: states, np.int64)
    assert list(huge[3][-2:]) == [2**42 - 2, 2**42 - 1]
    for whole in (
        np.asarray,
        np.max,
        abs,
        lambda a: a.mean(),
        lambda a: list(a[0]),
        lambda a: a[[0, 1]],
    ):
        with pytest.raises(bl.InputError, match="slice it first"):
            whole(huge)
