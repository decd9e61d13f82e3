import numpy as np
import pytest

from geesim.core.compiled import Out, kernel


@kernel
def double(x):
    return 2 * x


@kernel
def fill(out: Out[np.ndarray], values):
    for i in range(len(values)):
        out[i] = double(values[i])


@pytest.mark.parametrize(
    "view", [lambda x: x[0], lambda x: x[:, 1], lambda x: x[0, ::-1]], ids=["row", "column", "back"]
)
def test_a_kernel_calls_another_and_writes_through_any_view(view):
    table = np.zeros((3, 3))
    fill(view(table), np.array([1.0, np.nan, 3.0]))
    np.testing.assert_array_equal(view(table), [2, np.nan, 6])
    assert np.count_nonzero(table) == 3


def test_a_shared_array_may_be_read_but_a_write_to_it_is_an_error():
    out, shared = np.zeros(3), np.broadcast_to(np.nan, 3)
    fill(out, shared)
    assert np.isnan(out).all()
    with pytest.raises(ValueError, match="read-only"):
        fill(shared, np.ones(3))
