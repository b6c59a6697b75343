"""Masters in processes of their own, for tests to signal."""

import json
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.project import SGC
from tests.support.training import as_flags


@contextmanager
def master(settings, until):
    """Yields once `until()` holds."""
    settings = dict(settings)
    Path("master.toml").write_text(
        "[args]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.pop("args", {}).items())
    )
    command = [*SGC, "train", "--json", "--config", "master.toml", *as_flags(settings)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not until():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.005)
            yield process
        finally:
            process.kill()
