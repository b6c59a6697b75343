"""This is the entry point of the master's function. It loads its packages in the first call, and not in the init
phase, which Lambda throws away after 10 s.

SGC_STORE    the stack's bucket, as an `s3://` URL
SGC_WORKER   the name of the worker function
"""

import os
import time
from typing import TYPE_CHECKING, Any

from sgc_worker.runtime import lambda_layer

if TYPE_CHECKING:
    from aws_lambda_powertools.utilities.typing import LambdaContext


def handler(event: dict[str, Any], context: "LambdaContext") -> dict[str, Any]:
    began_at = time.time()
    ends_at = time.monotonic() + context.get_remaining_time_in_millis() / 1000
    lambda_layer.activate()
    lambda_layer.activate(lambda_layer.MASTER_PACKAGES)
    from sgc.detached.master.lease import Invocation
    from sgc.detached.master.serving import serve

    invocation = Invocation(
        store=os.environ["SGC_STORE"],
        worker=os.environ["SGC_WORKER"],
        memory_mb=int(context.memory_limit_in_mb),
        began_at=began_at,
        ends_at=ends_at,
    )
    return serve(event, invocation)
