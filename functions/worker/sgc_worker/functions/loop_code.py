"""`LoopCode` reads the bytecode around a `for` statement, to tell which variables matter when the loop goes on.

A variable matters at a place if some path from there reads it before assigning it.
Every `for` loop is assumed to run at least once. Otherwise a `loss` that an inner loop assigns would always matter.
This works from bytecode because a worker lacks the source of a function from a notebook.
"""

import dis
import itertools
import re
from collections.abc import Iterator
from types import FrameType

_ALWAYS_JUMPS = ("JUMP_FORWARD", "JUMP_BACKWARD")
_ENDS = ("RETURN_", "RAISE_VARARGS", "RERAISE")
_TIDYING = ("NOP", "NOT_TAKEN", "END_FOR", "POP_TOP", "POP_ITER", "EXTENDED_ARG", *_ALWAYS_JUMPS)
_OF_A_VARIABLE = re.compile(r"(LOAD|STORE|DELETE)_(?:FAST(?!_AND_CLEAR)|DEREF|CLOSURE)")
_COMPARED_INSTRUCTIONS = 12


class LoopCode:
    def __init__(self, frame: FrameType) -> None:
        """The frame is calling `sgc.resumable` right now."""
        self._code = list(dis.get_instructions(frame.f_code))
        self._places = {instruction.offset: place for place, instruction in enumerate(self._code)}
        call = self._place_at(frame.f_lasti)
        if self._code[call].opname == "PRECALL":  # Python 3.11 has two instructions for a call.
            call += 1
        header = self._header_after(call + 1)
        if header is None:
            # `enumerate` around the loop would count from 0 again in each call.
            raise TypeError(
                "sgc.resumable must stand right after the `in` of a for statement; "
                "put enumerate, zip or tqdm inside it, as in sgc.resumable(enumerate(loader), model)"
            )
        self._body = header + 1
        self._end = self._places[self._code[header].argval]

    def matters_in_loop(self, name: str, *, calls_read_it: bool) -> bool:
        """Tell whether the next iteration, or the code after it, needs the variable's value."""
        return self._is_read(name, self._body, calls_read_it)

    def matters_after_loop(self, name: str, *, calls_read_it: bool) -> bool:
        return self._is_read(name, self._end, calls_read_it)

    def goes_on_after_loop(self, frame: FrameType) -> bool:
        """The frame is leaving the loop early. Tell whether it goes where it would go at the loop's end.

        That is so after a `break`, unless the loop has an `else`. It is not so after a `return` or an exception.
        """
        place = self._place_at(frame.f_lasti)
        if self._code[place].opname not in _TIDYING:
            return False
        early, usual = (
            [(each.opname, each.argval) for each in itertools.islice(self._path(start), _COMPARED_INSTRUCTIONS)]
            for start in (place, self._end)
        )
        return early == usual

    def _place_at(self, offset: int) -> int:
        """The offset may lie in an instruction's cache."""
        return self._places[max(each for each in self._places if each <= offset)]

    def _header_after(self, place: int) -> int | None:
        """If a `for` loop begins at this instruction, return the place of the one that fetches each element."""
        if self._code[place].opname != "GET_ITER":
            return None
        header = next(each for each in itertools.count(place + 1) if self._code[each].opname != "EXTENDED_ARG")
        return header if self._code[header].opname == "FOR_ITER" else None

    def _next_places(self, place: int) -> list[int]:
        instruction = self._code[place]
        header = self._header_after(place)
        if header is not None:
            return [header + 1]
        if instruction.opname.startswith(_ENDS):
            return []
        if instruction.opname.startswith(_ALWAYS_JUMPS):
            return [self._places[instruction.argval]]
        if instruction.opcode in dis.hasjrel:
            return [place + 1, self._places[instruction.argval]]
        return [place + 1]

    def _path(self, place: int) -> Iterator[dis.Instruction]:
        """Yield the instructions that do something, from this place on, without taking any branch."""
        for _ in self._code:
            if not self._code[place].opname.startswith(_TIDYING):
                yield self._code[place]
            following = self._next_places(place)
            if not following:
                return
            place = following[0]

    def _is_read(self, name: str, start: int, calls_read_it: bool) -> bool:
        waiting = [start]
        seen = {start}
        while waiting:
            place = waiting.pop()
            instruction = self._code[place]
            use = _first_use(instruction, name)
            if use == "LOAD" or (calls_read_it and instruction.opname.startswith("CALL")):
                return True
            if use is None:
                following = set(self._next_places(place)) - seen
                seen |= following
                waiting += following
        return False


def _first_use(instruction: dis.Instruction, name: str) -> str | None:
    """Since Python 3.13, one instruction may load or store two variables."""
    names = instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval]
    uses = zip(_OF_A_VARIABLE.findall(instruction.opname), names, strict=False)
    return next((use for use, each in uses if each == name), None)
