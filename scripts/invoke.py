"""`make invoke`: runs the Lambda handler here, on a sample task."""

import json
import os
import tempfile
from contextlib import closing
from pathlib import Path

from sgc.fleets.exchange import Exchange
from sgc.fleets.local_worker import invoke
from sgc.training.sample import Sample
from sgc_worker import protocol
from sgc_worker.stores import FolderStore
from sgc_worker.tensors import unpack_partials


def main() -> None:
    with tempfile.TemporaryDirectory() as store, closing(Exchange(FolderStore(Path(store)), "float32")) as exchange:
        os.environ["SGC_STORE"] = store
        sample = Sample(exchange)
        event = json.dumps(sample.request)
        print(f"Event:\n{event}\n\nLog:", flush=True)
        body = invoke(event.encode())
    if problem := protocol.function_error(body):
        raise SystemExit(f"The handler failed: {problem}")
    frame = protocol.from_response(body)
    (partial,) = unpack_partials(frame)
    print(f"\nResult: {frame.header['status']}, {len(body):,} bytes, mean loss {partial.loss / partial.weight:.4f}")
    for (name, parameter), gradient in zip(sample.copy.trainable.items(), partial.tensors, strict=True):
        norm = "unused" if gradient is None else f"gradient norm {gradient.norm():.4f}"
        print(f"  {name:10} {tuple(parameter.shape)!s:16} {norm}")


if __name__ == "__main__":
    main()
