"""Plain data comes back as it went, and nothing else goes."""

import collections
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sgc_worker.wire import frames, plain

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.complex_numbers() | st.binary()
KEYS = SCALARS | st.text(st.characters(exclude_categories=())) | st.sampled_from(["tuple", "SGCF"])
VALUES = st.recursive(
    KEYS, lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(KEYS, inner), max_leaves=10
)


def returned(value):
    return plain.loads(plain.dumps(value))


@given(VALUES)
def test_python_s_own_types(value):
    assert repr(returned(value)) == repr(value)


@given(
    arrays.arrays(arrays.scalar_dtypes() | arrays.unicode_string_dtypes(), arrays.array_shapes(min_dims=0, min_side=0))
)
def test_arrays(array):
    back = returned(array.T)
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.T.shape, array.T.tobytes())


@pytest.mark.parametrize("dtype", [torch.bool, torch.bfloat16, torch.int64, torch.complex64, torch.float8_e4m3fn])
@pytest.mark.parametrize("shape", [(), (0, 2), (2, 3)])
def test_tensors(dtype, shape):
    tensor = (3 * torch.rand(shape)).to(dtype).t()
    back = returned(tensor)
    assert (back.dtype, back.shape, back.tolist()) == (dtype, tensor.shape, tensor.tolist())


@pytest.mark.parametrize(
    "value",
    [collections.OrderedDict(b=1, a=2), collections.Counter("aab"), np.float64(2), np.str_("a"), 10**5000],
    ids=lambda value: type(value).__name__,
)
def test_related_types(value):
    assert pickle.dumps(returned(value)) == pickle.dumps(value)


def test_other_things_are_refused():
    ring = []
    ring.append(ring)
    for value in ({1}, object(), np.array([None]), torch.eye(2).to_sparse(), ring, collections.defaultdict(list)):
        with pytest.raises(plain.NotPlainError):
            plain.dumps([value])


def test_an_answer_cannot_make_an_array_of_addresses():
    with pytest.raises(ValueError, match="Python objects"):
        plain.loads(frames.pack({"tree": {"array": ["|O", [1], 0]}}, [b"\1" * 8]))
