import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from sgc.data.splits import hold_out
from sgc_worker.train.sampler import BatchSampler


@pytest.mark.parametrize("batch_size", [1, 4, 10, 25])
def test_batches_are_shuffled_epochs_end_to_end(batch_size):
    rows = np.arange(100, 110)
    epochs = np.concatenate([BatchSampler(rows, batch_size, 0, 0)[step] for step in range(100 // batch_size)]).reshape(
        10, 10
    )
    assert (np.sort(epochs) == rows).all()
    assert len({tuple(epoch) for epoch in epochs}) == 10


def test_each_seed_and_model_has_its_own_order():
    assert len({tuple(BatchSampler(np.arange(50), 9, seed, model)[2]) for seed in range(3) for model in range(3)}) == 9


@pytest.mark.parametrize(("validation", "held"), [(None, 5), (0.3, 15), (0, 0)])
def test_validation_samples_are_never_trained_on(validation, held):
    train_rows, held_out_rows = hold_out(50, validation, 0)
    assert len(held_out_rows) == held
    assert sorted([*train_rows, *held_out_rows]) == list(range(50))


@given(st.lists(st.integers(1, 60), min_size=1, max_size=8), st.floats(0.05, 0.6), st.integers(0, 9))
def test_each_class_is_held_out_in_proportion_and_is_on_both_sides(sizes, share, seed):
    assume(max(sizes) > 1)
    sizes = np.array(sizes)
    labels = np.random.default_rng(seed).permutation(np.repeat(range(len(sizes)), sizes))
    train_rows, held_out_rows = hold_out(len(labels), share, seed, labels)
    held = np.bincount(labels[held_out_rows], minlength=len(sizes))
    assert sorted([*train_rows, *held_out_rows]) == list(range(len(labels)))
    assert ((held < sizes) & ((held > 0) == (sizes > 1))).all()
    assert held.sum() == np.clip(round(share * len(labels)), (sizes > 1).sum(), (sizes - 1).sum())
    if (share * sizes >= 1.5).all():
        assert np.abs(held - share * sizes).max() < 2
