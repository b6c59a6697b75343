"""Writes data sets in other people's formats."""

from pathlib import Path

import numpy as np
from PIL import Image


def write_cifar_100(folder, count):
    """Returns the images and the fine labels."""
    generator = np.random.default_rng(0)
    images = generator.integers(0, 256, (count, 3072), np.uint8)
    labels = generator.integers(0, 100, count, np.uint8)
    folder.mkdir(parents=True, exist_ok=True)
    records = np.column_stack([labels // 5, labels, images])
    records.tofile(folder / "train.bin")
    records[:4].tofile(folder / "test.bin")
    return images.reshape(-1, 3, 32, 32), labels


def write_trees(root, folders, convert=Image.fromarray, suffix="png", count=6, **options):
    """An oak is bright at the top, and any other tree at the bottom. Returns the images, as bytes."""
    generator = np.random.default_rng(0)
    written = []
    for folder in folders:
        Path(root, folder).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            image = generator.integers(0, 50, (14, 14), np.uint8)
            image[slice(7) if "oak" in folder.lower() else slice(7, None)] += 190
            convert(image).save(Path(root, folder, f"{number}.{suffix}"), **options)
            written.append(image)
    return np.array(written)
