"""`make invoke` runs the Lambda handler here, on a sample task."""

import json
import os
import tempfile
from contextlib import closing
from pathlib import Path

from sgc.fleets.local.worker_main import invoke
from sgc.fleets.store.run_store import RunStore
from sgc.training.data_parallel.worker_check import WorkerCheck
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol
from sgc_worker.wire.tensors import unpack_partials


def main() -> None:
    with tempfile.TemporaryDirectory() as store, closing(RunStore(FolderStore(Path(store)), "float32")) as run_store:
        os.environ["SGC_STORE"] = store
        sample = WorkerCheck(run_store)
        event = json.dumps(sample.request)
        print(f"Event:\n{event}\n\nLog:", flush=True)
        body = invoke(event.encode())
    problem = protocol.function_error(body)
    if problem:
        raise SystemExit(f"The handler failed: {problem}")
    frame = protocol.from_response(body)
    (partial,) = unpack_partials(frame)
    print(f"\nResult: {frame.header['status']}, {len(body):,} bytes, mean loss {partial.loss / partial.weight:.4f}")
    for (name, parameter), gradient in zip(sample.model.trainable.items(), partial.tensors, strict=True):
        if gradient is None:
            norm = "unused"
        else:
            norm = f"gradient norm {gradient.norm():.4f}"
        print(f"  {name:10} {tuple(parameter.shape)!s:16} {norm}")


if __name__ == "__main__":
    main()
