import json

import pytest
import torch

from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import frames, protocol
from sgc_worker.wire.tensors import PartialGradient, pack_partials, unpack_partials


def test_every_cut_and_every_changed_byte_is_noticed():
    whole = frames.pack({"a": 1}, [b"abc", b"", b"defgh"])
    assert [bytes(blob) for blob in frames.unpack(whole).blobs] == [b"abc", b"", b"defgh"]
    for position in range(len(whole)):
        changed = bytearray(whole)
        changed[position] ^= 1
        for damaged in (whole[:position], changed):
            with pytest.raises(frames.FrameError):
                frames.unpack(damaged)


@pytest.mark.parametrize(("wire", "error"), [("float32", 0), ("float16", 4e-4), ("bfloat16", 3e-3)])
@pytest.mark.parametrize("size", [1e-30, 1e-9, 1, 1e9, 1e30])
def test_a_gradient_of_any_size_neither_overflows_nor_vanishes(wire, error, size):
    sent = torch.randn(1000, generator=torch.Generator().manual_seed(0)) * size
    frame = frames.unpack(pack_partials([PartialGradient(1.5, 2, [sent, None], [1, 1])], wire, {}))
    (received,) = unpack_partials(frame)
    assert (received.loss, received.weight, received.tensors[1]) == (1.5, 2, None)
    assert (received.tensors[0].double() * received.scales[0] - sent).norm() <= error * sent.double().norm()


def test_a_response_reads_the_same_raw_or_as_json():
    frame = frames.pack({"status": "done"}, [bytes(range(256))])
    as_json = json.dumps(protocol.to_response(frame, raw=False)).encode()
    assert protocol.from_response(as_json) == protocol.from_response(protocol.to_response(frame, raw=True))


@pytest.mark.parametrize("key", ["../outside", "/etc/hostname", "runs/../../outside"])
def test_a_key_cannot_leave_the_store(tmp_path, key):
    with pytest.raises(PermissionError):
        FolderStore(tmp_path / "store").read(key)
