"""Folders and arrays as they are downloaded and saved, and not as a reader would like them."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import sgc
from sgc.data.readers import load_dataset
from sgc.errors import InputError
from tests.support.files import write_trees
from tests.support.tables import definition, said

TREES = ["elm", "oak"]


def below(*parents):
    return [f"{parent}/{tree}" for parent in parents for tree in TREES]


@pytest.mark.parametrize(
    ("folders", "validation", "note"),
    [
        (below("trees"), 0, None),
        (below("a/b/c"), 0, None),
        (below("all/train", "all/val"), 12, None),
        (below("seg_train/seg_train", "seg_test/seg_test"), 12, None),
        (below("Training Set", "DEV"), 12, None),
        ([*below("train"), "val/Elm", "val/OAK"], 12, None),
        ([*below("train"), "val/images"], 0, "Set aside 6 images in 'val/images'"),
        ([*below("train", "test"), "valid"], 12, "Set aside 6 images in 'valid'"),
        ([*below("train", "validation"), "test/elm"], 12, "Set aside 6 images in 'test/elm'"),
        ([*below("train", "val"), "val/fir"], 12, "Set aside 6 images in 'val/fir'"),
        ([*TREES, "."], 0, "Set aside 6 images in '.'"),
    ],
)
def test_layouts(folders, validation, note):
    write_trees("data", folders)
    dataset = load_dataset("data")
    assert (dataset.classes, len(dataset.train), len(dataset.test or ())) == (TREES, 12, validation)
    for part in dataset.parts:
        np.testing.assert_array_equal(part.inputs[:, 0, 0, 0] > 100, part.targets)
    assert [each.startswith(note) for each in dataset.notes] == [True] * bool(note)


def test_a_class_may_be_called_train():
    write_trees("data", ["bus", "train"])
    assert load_dataset("data").classes == ["bus", "train"]


@pytest.mark.parametrize(
    ("folders", "message"), [(["trees/elm"], "only one class, 'elm'"), (["train", "test"], "no classes")]
)
def test_images_with_nothing_to_tell_apart_are_refused(folders, message):
    write_trees("data", folders)
    with pytest.raises(InputError, match=message):
        definition("data", None)


def ink(shade, channels):
    return lambda image: Image.fromarray(np.dstack([np.full_like(image, shade)] * channels + [image]))


def palette(image):
    picture = Image.fromarray(image).convert("P")
    picture.putpalette([0] * 768)
    picture.info["transparency"] = bytes(range(256))
    return picture


def deep(dtype, scale, offset=0):
    return lambda image: Image.fromarray((image.astype(float) * scale + offset).astype(dtype))


KINDS = {
    "black ink": (ink(0, 3), "png"),
    "white ink": (ink(255, 3), "png"),
    "grey with alpha": (ink(0, 1), "png"),
    "palette with alpha": (palette, "png"),
    "16-bit pgm": (deep(np.uint16, 257), "pgm"),
    "16-bit png": (deep(np.uint16, 257), "png"),
    "10 bits in 16": (deep(np.uint16, 4), "png"),
    "narrow 16-bit": (deep(">u2", 1, 30_000), "tif"),
    "signed 32-bit": (deep(np.int32, 10**5, -(10**7)), "tif"),
    "floats": (deep(np.float32, 1 / 255), "tif"),
    "cmyk": (lambda image: Image.fromarray(image).convert("CMYK"), "tif"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_depth_or_transparency_loses_the_picture(kind):
    written = write_trees("data", TREES, *KINDS[kind])
    assert abs(np.corrcoef(load_dataset("data").train.inputs[:, 0].ravel(), written.ravel())[0, 1]) > 0.999


@pytest.mark.usefixtures("quick_workers")
@pytest.mark.parametrize("kind", ["black ink", "16-bit pgm", "narrow 16-bit"])
def test_such_images_are_learnt_and_predicted(kind):
    write_trees("data", TREES, *KINDS[kind])
    run = sgc.train(data="data", fleet="local", models=1, epochs=20, validation=0.3, quiet=True)
    assert run.models[0].accuracy == 1
    assert sgc.load(run.out).predict("data").tolist() == ["elm"] * 6 + ["oak"] * 6
    assert sgc.load(run.out).predict(next(Path("data/oak").iterdir())).tolist() == ["oak"]


@pytest.mark.parametrize("suffix", ["jfif", "JPE", "download"])
def test_an_image_is_read_whatever_its_suffix_and_other_files_are_counted(suffix):
    write_trees("data", ["elm"])
    write_trees("data", ["oak"], suffix=suffix, format="JPEG")
    for name in ("elm/notes.txt", "oak/photo.heic", ".DS_Store"):
        Path("data", name).write_text("no image")
    Path("data/elm/again").symlink_to(Path("data").absolute())
    dataset = load_dataset("data")
    assert (dataset.classes, len(dataset.train)) == (TREES, 12)
    assert dataset.notes == (
        "Skipped 4 files, as hidden or no image that sgc reads: "
        "'.DS_Store', 'elm/again', 'elm/notes.txt', 'oak/photo.heic'.",
    )


X = np.arange(20.0).reshape(10, 2)
Y = np.arange(10) % 2


@pytest.mark.parametrize(
    "names",
    [
        "x y x_val y_val",
        "X_train y_train X_valid y_valid",
        "train_x train_y dev_x dev_y",
        "trainX trainY testX testY",
        "xtrain ytrain xtest ytest",
        "train_images train_labels validation_images validation_labels",
    ],
)
@pytest.mark.parametrize("as_folder", [False, True])
def test_the_names_of_parts(names, as_folder):
    arrays = dict(zip(names.split(), (X[:7], Y[:7], X[7:], Y[7:]), strict=True))
    np.savez("data.npz", **arrays)
    for name, array in arrays.items():
        np.save(name, array)
    data = definition("." if as_folder else "data.npz", None, validation=None).data
    np.testing.assert_array_equal(data.train.inputs[data.train_rows], X[:7])
    np.testing.assert_array_equal(data.validation.inputs[data.validation_rows], X[7:])


def test_every_array_that_is_not_used_is_named():
    np.savez("data.npz", x=X, y=Y, x_val=X[:3], y_val=Y[:3], x_test=X[:4], y_test=Y[:4], meta=np.array([{}]))
    found = definition("data.npz", None, validation=None)
    assert len(found.data.validation_rows) == 3
    assert "'x_test', 'y_test', 'meta'" in said(found)
    assert "own validation split was set aside" in said(definition("data.npz", None, validation=0.2))


@pytest.mark.usefixtures("quick_workers")
def test_bytes_that_are_flags_are_learnt_unscaled(capsys):
    bases = np.random.default_rng(0).integers(0, 4, (300, 9))
    flags = np.eye(4, dtype=np.uint8)[bases]
    np.savez("data.npz", x=flags, y=bases[:, 2])
    np.testing.assert_array_equal(
        definition("data.npz", None, scale=None).data.train.inputs, flags.astype(np.float32), strict=True
    )
    assert sgc.train(data="data.npz", fleet="local", models=1, epochs=20).models[0].accuracy == 1
    assert "not scaled as pixels" in capsys.readouterr().err


@pytest.mark.parametrize("model", [None, "cnn", "resnet18"])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_channels_last_are_moved_for_built_in_convolutions(model, channels):
    images = np.random.default_rng(0).integers(0, 256, (10, 16, 20, channels), np.uint8)
    np.savez("data.npz", x=images, y=Y)
    found = definition("data.npz", None, model=model)
    assert found.architecture.name == (model or "cnn")
    assert found.architecture.args["shape"] == [channels, 16, 20]
    np.testing.assert_array_equal(found.data.train.inputs, images.transpose(0, 3, 1, 2), strict=True)
