import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geesim.core import compiled, linking
from geesim.core.compiled import Out, bare_kernel, kernel, using
from geesim.core.families import LINKS
from geesim.core.lanes import WIDTH, lanes, lay, unlay
from geesim.core.lanes.functions import inverse_link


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


@bare_kernel
def on_strips(mu: Out[np.ndarray], slope: Out[np.ndarray], eta, link):
    for s in range(len(eta)):
        lanes(mu)[s], lanes(slope)[s] = inverse_link(link, lanes(eta)[s])


@pytest.mark.parametrize("link", range(len(LINKS)), ids=LINKS)
def test_the_links_on_strips_are_those_of_the_array_code(link):
    eta = np.append(np.linspace(-40, 40, 1598), [np.nan, 1e-9]).reshape(-1, WIDTH)
    mu, slope = np.empty((2, *eta.shape))
    on_strips(mu, slope, eta, link)
    expected = list(LINKS.values())[link].inverse(eta)
    np.testing.assert_allclose(mu, expected[0], rtol=1e-12)
    np.testing.assert_allclose(slope, expected[1], rtol=1e-12)


@given(st.integers(1, 40), st.integers(1, 3), st.booleans())
def test_strips_hold_the_rows_that_were_asked_for(records, width, shared):
    rng = np.random.default_rng(records)
    values, index = rng.normal(size=(2, 5, width)), rng.integers(5, size=(1 if shared else 2, records))
    expected = np.take_along_axis(values, index[..., None], axis=1)
    laid = lay(values, index)
    laid[:, -1, :, (records - 1) % WIDTH + 1 :] = np.nan
    np.testing.assert_array_equal(unlay(laid, records), expected)


def test_a_kernel_is_compiled_once_for_two_processes_and_says_so(tmp_path):
    (tmp_path / "own.py").write_text(
        "from geesim.core import compiled\n"
        "compiled.listeners.append(print)\n"
        "@compiled.kernel\n"
        "def twice(x): return 2 * x\n"
        "print(twice(2.0))\n"
    )
    both = [subprocess.Popen([sys.executable, "own.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True) for _ in "ab"]
    assert sorted(own.communicate()[0].split() for own in both) == [["4.0"], ["True", "False", "4.0"]]


@pytest.mark.parametrize("broken", [False, True])
def test_callees_are_only_linked_unless_numba_will_not_have_it(broken, monkeypatch):
    if broken:
        monkeypatch.setattr(linking._ToLink, "_optimize_final_module", None)
    inner, out = kernel(double.function), np.zeros(2)
    outer = using(fill, double=inner)
    monkeypatch.setattr(compiled, "_through_cache", compiled_afresh)
    outer(out, np.array([1.0, 2.0]))
    assert out.tolist() == [2, 4] and bool(inner._as_callee(False).signatures) == broken


def compiled_afresh(cached, signature):
    cached._cache.disable()
    return cached.compile(signature)
