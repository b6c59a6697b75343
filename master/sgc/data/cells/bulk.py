"""These functions parse a whole column of text. They give what `read_number` and `read_date` give for each cell.

A long column has millions of distinct cells, but few shapes: `$1,234.50` and `$7,000.25` both have the shape
`$1,111.11`. So Python parses each shape, and Arrow converts the digits.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sgc.data.cells.dates import read_date
from sgc.data.cells.numbers import Reading, read_number
from sgc.data.cells.parsed import Categorical, Readings, Texts, as_mask

_PLAIN = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_ONE_RUN_OF_DIGITS = r"^[^\pN]*[0-9]([., ']?[0-9]){0,14}[^\pN]*$"
"""Such a cell has no exponent and no colon, and float64 holds its digits exactly."""

_ISO = r"^[12][0-9]{3}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?)?$"
_MICROSECONDS_PER_DAY = 86_400e6
_FIRST_ROWS = 4096


def read_numbers(texts: Texts) -> Readings:
    return _once_each(texts, lambda distinct: with_plain_numbers(distinct, _read_decorated))


def read_dates(texts: Texts) -> Readings:
    return _once_each(texts, _read_dates)


def _once_each(texts: Texts, read: Callable[[Texts], Readings]) -> Readings:
    """Read only the distinct cells, if the first rows show that cells repeat."""
    if 2 * len(pc.unique(texts[:_FIRST_ROWS])) > _FIRST_ROWS:
        return read(texts)
    encoded = pc.dictionary_encode(texts)
    return read(encoded.dictionary).take(encoded.indices.to_numpy())


def with_plain_numbers(texts: Texts, read_others: Callable[[Texts], Readings]) -> Readings:
    """Read the cells that are bare numbers, and leave the rest to `read_others`."""
    plain = as_mask(pc.match_substring_regex(texts, _PLAIN))
    simple = texts if plain.all() else texts.filter(plain)
    point = pc.cast(simple, "float64").to_numpy()
    comma = np.where(as_mask(pc.match_substring(simple, ".")), np.nan, point)
    could_be_grouped = np.flatnonzero(np.isnan(comma) & (np.abs(point) >= 1) & (np.round(point, 3) == point))
    grouped = could_be_grouped[as_mask(pc.match_substring_regex(simple.take(could_be_grouped), _THOUSANDS))]
    comma[grouped] = np.rint(1000 * point[grouped])
    read = Readings(np.stack([point, comma]), Categorical([""], np.zeros(len(simple), np.int32)))
    return Readings.joined(len(texts), [(plain, read), (~plain, read_others(texts.filter(~plain)))])


def _read_dates(texts: Texts) -> Readings:
    iso = as_mask(pc.match_substring_regex(texts, _ISO))
    try:
        times = pc.cast(texts.filter(iso), pa.timestamp("us")).cast(pa.int64()).to_numpy()
    except pa.ArrowInvalid:  # One of them names a day that does not exist.
        return _read_possible(texts, read_date)
    read = Readings.certain(times / _MICROSECONDS_PER_DAY)
    return Readings.joined(len(texts), [(iso, read), (~iso, _read_possible(texts.filter(~iso), read_date))])


def _read_possible(texts: Texts, read: Callable[[str], Reading | None]) -> Readings:
    """Read each distinct cell, unless its shape is unreadable. Ones are valid wherever any digits are, but in years."""
    shapes = _shapes(texts)
    possible = shapes.each(lambda shape: read(shape.replace("1111", "1911").replace("0", "1")) is not None)
    return Readings.joined(len(texts), [(possible, Readings.of_each(texts.filter(possible), read))])


def _read_decorated(texts: Texts) -> Readings:
    if not len(texts):
        return Readings.unread(0)
    shapes = _shapes(texts)
    samples = pa.array(shapes.distinct, texts.type)
    regular = as_mask(pc.match_substring_regex(samples, _ONE_RUN_OF_DIGITS))[shapes.codes]
    if regular.all():
        return _read_by_shape(texts, shapes)
    ordinary = texts.filter(regular)
    parts = [
        (regular, _read_by_shape(ordinary, _shapes(ordinary))),
        (~regular, _read_possible(texts.filter(~regular), read_number)),
    ]
    return Readings.joined(len(texts), parts)


def _read_by_shape(texts: Texts, shapes: Categorical) -> Readings:
    """A cell's value is its digits as one whole number, times a power of ten that its shape decides."""
    samples = pa.array(shapes.distinct, texts.type)
    of_shapes = Readings.of_each(samples, read_number)
    if not of_shapes.read.any():
        return Readings.unread(len(texts))
    with np.errstate(invalid="ignore", divide="ignore"):
        powers = np.nan_to_num(np.rint(np.log10(np.abs(of_shapes.values) / _digits(samples))))
    signs = np.sign(of_shapes.values)
    # Multiplying or dividing by an exact power of ten rounds as parsing the text does.
    times = (signs * 10 ** powers.clip(min=0))[:, shapes.codes]
    values = _digits(texts) * times / (10 ** (-powers).clip(min=0))[:, shapes.codes]
    return Readings(values, Categorical(of_shapes.units.distinct, of_shapes.units.codes[shapes.codes]))


def _shapes(texts: Texts) -> Categorical:
    """Turn each digit into 1. A zero that begins a number stays, because no group of thousands begins with one."""
    offsets, content = _buffers(texts)
    is_digit = (content >= ord("0")) & (content <= ord("9"))
    is_inside = np.roll(is_digit | (content == ord(".")) | (content == ord(",")), 1)
    is_inside[offsets[offsets < len(content)]] = False
    shaped = np.where(is_digit & (is_inside | (content != ord("0"))), np.uint8(ord("1")), content)
    return Categorical.of(_from_buffers(offsets, shaped))


def _digits(texts: Texts) -> np.typing.NDArray[np.float64]:
    offsets, content = _buffers(texts)
    is_digit = (content >= ord("0")) & (content <= ord("9"))
    counts = np.add.reduceat(is_digit, offsets[:-1], dtype=np.int64)
    digits = _from_buffers(np.concatenate([[0], np.cumsum(counts)]), content[is_digit])
    return np.asarray(pc.cast(digits, "float64").to_numpy())


def _buffers(texts: Texts) -> tuple[np.typing.NDArray[np.int64], np.typing.NDArray[np.uint8]]:
    """Return where each cell begins and the last one ends, and the bytes of all cells."""
    _, offsets, content = texts.buffers()
    if not len(texts):
        return np.zeros(1, np.int64), np.zeros(0, np.uint8)
    edges = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    return edges - edges[0], np.frombuffer(content or b"", np.uint8)[edges[0] : edges[-1]]


def _from_buffers(offsets: np.typing.NDArray[np.int64], content: np.typing.NDArray[np.uint8]) -> Texts:
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(content))
