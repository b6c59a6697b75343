import functools
import gzip
import hashlib
import http.server
import os
import pickle
import struct
import threading
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from PIL import Image

from sgc.data.formats import mnist
from sgc.data.readers import load_dataset
from sgc.errors import InputError
from tests.support.files import write_cifar_100

IMAGES = np.random.default_rng(0).integers(0, 256, (6, 5, 4), np.uint8)
LABELS = np.array([0, 0, 1, 1, 2, 2], np.uint8)


def assert_holds(samples, inputs, targets):
    np.testing.assert_array_equal(samples.inputs, inputs, strict=True)
    np.testing.assert_array_equal(samples.targets, targets)


def write_idx(suffix=""):
    Path("idx").mkdir()
    for name, array in (("images-idx3", IMAGES), ("labels-idx1", LABELS)):
        data = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()
        Path(f"idx/train-{name}-ubyte{suffix}").write_bytes(gzip.compress(data) if suffix else data)
    return Path(f"idx/train-images-idx3-ubyte{suffix}")


def test_the_built_in_digits_are_balanced_and_apart():
    digits = load_dataset("digits")
    assert [np.bincount(part.targets).tolist() for part in digits.parts] == [[400] * 10, [100] * 10]
    assert len({image.tobytes() for part in digits.parts for image in part.inputs}) == 5000


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx_whole_cut_off_and_missing(suffix):
    images = write_idx(suffix)
    assert_holds(load_dataset("idx").train, IMAGES[:, None], LABELS)
    whole = images.read_bytes()
    for length in (0, 3, 20, len(whole) - 1):
        images.write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{images.name} is cut off"):
            load_dataset("idx")
    images.unlink()
    with pytest.raises(InputError, match="has no train-images"):
        load_dataset("idx")


def test_a_download_is_checked_and_falls_back_to_the_next_mirror(tmp_path):
    for mirror, data in (("bad", b"damaged"), ("good", b"digits")):
        Path(mirror).mkdir()
        Path(mirror, "file").write_bytes(data)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        absent, bad, good = (f"http://127.0.0.1:{server.server_port}/{name}/" for name in ("absent", "bad", "good"))
        checksums = {"file": hashlib.sha256(b"digits").hexdigest()}
        with pytest.raises(InputError, match=r"cannot download MNIST.*checksum does not match.*--data digits"):
            mnist.download(Path("cache"), [absent, bad], checksums)
        assert not Path("cache/file").exists()
        mnist.download(Path("cache"), [absent, bad, good], checksums)
        mnist.download(Path("cache"), [absent], checksums)
        server.shutdown()
    assert Path("cache/file").read_bytes() == b"digits"


def test_cifar_binary():
    images, labels = write_cifar_100(Path("download/cifar-100-binary"), 9)
    dataset = load_dataset("download")
    assert_holds(dataset.train, images, labels)
    assert (len(dataset.test), len(dataset.classes)) == (4, 100)
    Path("ten").mkdir()
    np.column_stack([labels % 10, images.reshape(9, -1)]).tofile("ten/data_batch_1.bin")
    assert_holds(load_dataset("ten").train, images, labels % 10)
    os.truncate("ten/data_batch_1.bin", 5000)
    with pytest.raises(InputError, match="is cut off"):
        load_dataset("ten")


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("as_labels", [np.ndarray.tolist, list, np.asarray])
def test_cifar_python(protocol, as_labels):
    images, labels = write_cifar_100(Path("binary"), 5)
    Path("python").mkdir()
    batch = {b"data": images.reshape(5, -1), b"fine_labels": as_labels(labels.astype(np.int64)), b"filenames": [b"a"]}
    Path("python/train").write_bytes(pickle.dumps(batch, protocol))
    assert_holds(load_dataset("python").train, images, labels)


def test_cifar_as_python_2_wrote_it():
    pixels = bytes(range(256)) * 12
    array = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R(K\x01K\x01M\x00\x0c\x86"
    array += b"cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb"
    array += b"\x89T" + struct.pack("<I", len(pixels)) + pixels + b"tb"
    Path("data_batch_1").write_bytes(b"\x80\x02}(U\x04data" + array + b"U\x06labels]K\x07au.")
    assert_holds(load_dataset(".").train, np.frombuffer(pixels, np.uint8).reshape(1, 3, 32, 32), [7])


class _MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("it-ran",)


def test_no_pickle_can_run_code():
    Path("cifar").mkdir()
    Path("cifar/data_batch_1").write_bytes(pickle.dumps({b"data": _MakesAFolder()}))
    np.savez("objects.npz", x=np.array([_MakesAFolder()]), y=[0])
    for name, message in (("cifar", r"asks to run .*mkdir"), ("objects.npz", "holds Python objects")):
        with pytest.raises(InputError, match=message):
            load_dataset(name)
    assert not Path("it-ran").exists()


def test_array_files_agree_and_npy_is_mapped():
    np.savez_compressed("data.npz", X=IMAGES, y=LABELS)
    safetensors.numpy.save_file({"x": IMAGES, "y": LABELS}, "data.safetensors")
    Path("folder").mkdir()
    for name, array in (("folder/x", IMAGES), ("folder/y", LABELS), ("inputs", IMAGES), ("labels", LABELS)):
        np.save(name, array)
    for source in (("data.npz",), ("data.safetensors",), ("folder",), ("folder/x.npy",), ("inputs.npy", "labels.npy")):
        assert_holds(load_dataset(*source).train, IMAGES, LABELS)
    assert isinstance(load_dataset("folder").train.inputs, np.memmap)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"inputs": IMAGES, "y": LABELS}, "has no array 'x'"),
        ({"x": IMAGES, "y": LABELS[1:]}, "6 inputs and 5 targets"),
        ({"x": np.array([[1.0], [np.nan]]), "y": [0, 1]}, r"input 1 \(from 0\) holds NaN"),
        ({"x": ["a", "b"], "y": [0, 1]}, "must be numbers"),
    ],
)
def test_bad_arrays_are_named(arrays, message):
    np.savez("data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_dataset("data.npz")


def test_image_folders():
    for index, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        folder = Path("pets", ["cat", "dog", "émeu"][label])
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{index}.PNG")
    Path("pets/cat/._0.PNG").write_bytes(b"macOS leaves these")
    dataset = load_dataset("pets")
    assert_holds(dataset.train, IMAGES[:, None], LABELS)
    assert dataset.classes == ["cat", "dog", "émeu"]
    Image.new("RGB", (9, 7)).save("pets/dog/large.jpg")
    with pytest.raises(InputError, match=r"large.jpg is 9x7.*--image-size"):
        load_dataset("pets")
    assert load_dataset("pets", image_size=3).train.inputs.shape == (7, 3, 3, 3)
    Path("pets/dog/large.jpg").write_bytes(b"no image")
    with pytest.raises(InputError, match=r"large.jpg cannot be read"):
        load_dataset("pets")
