"""A setting that was given as a Python object holds a handle, such as `<Net>`. The object is kept apart."""

import itertools
import re


def is_handle(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"<[\w ]+>", text))


def is_user_code(text: str | None) -> bool:
    return ":" in (text or "") or is_handle(text)


def name_in(handle: str) -> str:
    return handle[1:-1]


def handle_for(thing: object, objects: dict[str, object]) -> str:
    """Add the object to `objects`, and return its handle. The same objects in the same order get the same handles."""
    known = next((handle for handle, each in objects.items() if each is thing), None)
    if known:
        return known
    named = getattr(thing, "func", thing) if callable(thing) else None
    name = getattr(named, "__name__", None)
    name = re.sub(r"\W", "", name if isinstance(name, str) else type(thing).__name__)[:60] or "object"
    handles = (f"<{name} {number}>" if number > 1 else f"<{name}>" for number in itertools.count(1))
    handle = next(handle for handle in handles if handle not in objects)
    objects[handle] = thing
    return handle
