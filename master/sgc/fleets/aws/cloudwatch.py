"""The master gathers its CloudWatch metrics in memory, and a thread sends them now and then."""

import math
import threading
from collections import defaultdict
from typing import TYPE_CHECKING, Literal

import boto3

from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.stack_config import QUICK
from sgc.fleets.rpc.event_loop import Periodic
from sgc.messages import Say
from sgc.scheduling.events import Ended, Event
from sgc.scheduling.instructions import Cancel, CommitSegment, Decode, Instruction, RoundEnded

if TYPE_CHECKING:
    from mypy_boto3_cloudwatch.type_defs import MetricDatumTypeDef

NAMESPACE = "SGC"
_SEND_EVERY_SECONDS = 10.0


class MetricPublisher:
    """With no stack there is no dashboard, and nothing is gathered."""

    def __init__(self, deployment: Deployment, session: boto3.Session, say: Say) -> None:
        self._function = deployment.function
        self._say = say
        self._client = session.client("cloudwatch", config=QUICK) if deployment.stack else None
        self._values: defaultdict[str, list[float]] = defaultdict(list)
        self._lock = threading.Lock()
        self._has_warned = False
        self._sending = Periodic(_SEND_EVERY_SECONDS, self._send, self._send)
        self.close = self._sending.stop

    def observe(self, message: Instruction | Event) -> None:
        if isinstance(message, Ended) and message.outcome == "failed":
            self.add("FailedCalls", 1)
        elif isinstance(message, Cancel):
            self.add("Cancellations", len(message.tasks))
        elif isinstance(message, Decode):
            self.add("JobSeconds", message.time - message.job.started_at)
        elif isinstance(message, CommitSegment):
            self._observe_segment(message)
        elif isinstance(message, RoundEnded):
            self.add("RoundSeconds", message.time - message.started_at)
            self.add("Stragglers", len(message.stragglers))
            self.add("WaitOuts", message.waited)

    def add(self, name: str, value: float) -> None:
        if self._client and math.isfinite(value):
            with self._lock:
                self._values[name].append(float(value))

    def set(self, name: str, value: float) -> None:
        """Replace the values that have not been sent yet."""
        with self._lock:
            self._values.pop(name, None)
        self.add(name, value)

    def _observe_segment(self, commit: CommitSegment) -> None:
        progress = commit.segment_result.progress
        if commit.steps:
            self.add("LegSeconds", commit.time - commit.segment.started_at)
            self.add("JobSeconds", (commit.time - commit.segment.started_at) / commit.steps)
            if progress.last_loss is not None:
                self.add("Loss", progress.last_loss)
        if progress.score and progress.score.step >= commit.segment.start + bool(commit.steps):
            self.add("HeldOutLoss", progress.score.metrics.get("loss", math.nan))

    def _send(self) -> None:
        with self._lock:
            gathered = self._values
            self._values = defaultdict(list)
        try:
            if self._client and gathered:
                data = [self._datum(name, values) for name, values in gathered.items()]
                self._client.put_metric_data(Namespace=NAMESPACE, MetricData=data)
        except Exception as error:
            if not (self._has_warned or self._sending.stopping.is_set()):
                self._say(f"The dashboard will have gaps, since metrics cannot be sent: {error}")
            self._has_warned = True

    def _datum(self, name: str, values: list[float]) -> "MetricDatumTypeDef":
        return {
            "MetricName": name,
            "Dimensions": [{"Name": "FunctionName", "Value": self._function}],
            "StatisticValues": {
                "SampleCount": len(values),
                "Sum": sum(values),
                "Minimum": min(values),
                "Maximum": max(values),
            },
            "Unit": _unit_of(name),
        }


def _unit_of(name: str) -> Literal["Seconds", "None", "Count"]:
    if name.endswith("Seconds"):
        return "Seconds"
    return "None" if name.endswith(("Loss", "Score", "Dollars")) else "Count"
