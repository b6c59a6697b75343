"""This module turns an error of the state machine into one line."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_LONGEST_CAUSE = 600


def cause_of(error: Mapping[str, Any]) -> str:
    """Step Functions gives an error's name and its cause. The cause of a function's own error is JSON."""
    kind = error.get("Error") or "an unknown error"
    text = error.get("Cause") or ""
    with suppress(ValueError, KeyError, AttributeError):
        inner = json.loads(text)
        kind = inner.get("errorType", kind)
        text = inner["errorMessage"]
    return " ".join(f"{kind}: {text}".removesuffix(": ").split())[:_LONGEST_CAUSE]
