import numpy as np
import pytest

from storage.codec import decode, encode, encode_with_zarr
from storage.format import Array


@pytest.mark.parametrize("dtype", [np.float64, np.int32, np.int64, bool])
@pytest.mark.parametrize("shape", [(1,), (0, 6), (2, 257), (3, 4, 500)])
def test_a_small_array_is_stored_exactly_as_zarr_stores_it(shape, dtype):
    data = np.random.default_rng(0).integers(9, size=shape[::-1]).astype(dtype).T
    array = Array(data, tuple("abc"[: len(shape)]), {"columns": ("x", "y")})
    assert encode(array) == encode_with_zarr(array)
    np.testing.assert_array_equal(decode(encode(array)), data)
