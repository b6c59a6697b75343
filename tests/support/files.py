"""Writes data sets in other people's formats."""

import numpy as np


def write_cifar_100(folder, count):
    """Returns the images and the fine labels."""
    generator = np.random.default_rng(0)
    images, labels = generator.integers(0, 256, (count, 3072), np.uint8), generator.integers(0, 100, count, np.uint8)
    folder.mkdir(parents=True, exist_ok=True)
    records = np.column_stack([labels // 5, labels, images])
    records.tofile(folder / "train.bin")
    records[:4].tofile(folder / "test.bin")
    return images.reshape(-1, 3, 32, 32), labels
