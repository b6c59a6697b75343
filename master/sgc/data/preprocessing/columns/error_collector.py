"""`ErrorCollector` gathers all that is wrong with a table, so that the user hears of it in one message."""

from collections.abc import Iterator
from contextlib import contextmanager

from sgc.data.tables.table import TableError
from sgc.errors import InputError
from sgc.messages import Message, Text

_MOST_SHOWN = 20


class ErrorCollector:
    def __init__(self, source: str) -> None:
        self._source = source
        self._errors: list[InputError] = []

    @contextmanager
    def noting(self, other_remedy: Text = "") -> Iterator[None]:
        """Note an `InputError` from this block, and go on. `other_remedy` is offered beside the error's own."""
        try:
            yield
        except InputError as error:
            if other_remedy:
                error.remedy += ", or " + other_remedy
            self._errors.append(error)

    def refuse_if_any(self) -> None:
        errors = self._errors
        if not errors:
            return
        if len(errors) == 1:
            raise InputError(errors[0].problem, remedy=errors[0].remedy)

        summary: Text = f"{self._source} has {len(errors):,} problems."
        for number, error in enumerate(errors[:_MOST_SHOWN], 1):
            summary += f" ({number}) " + _without_source(error) + "."
        if len(errors) > _MOST_SHOWN:
            summary += f" And {len(errors) - _MOST_SHOWN:,} more."
        raise InputError(summary)


def _without_source(error: InputError) -> Message:
    if isinstance(error, TableError):
        return InputError(error.detail, remedy=error.remedy).message
    return error.message
