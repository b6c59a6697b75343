"""This parses a number as people write it: `-1.5e3`, `12%`, `$1,234.50`, `1 234,5 €`, `$1.2M`, `(300)`, `8 kg`, `yes`.

Every character of a cell goes into its value or its unit. A cell with any other character is no number.
"""

import math
import re
import unicodedata
from typing import NamedTuple

FLAG = "yes or no"
CLOCK = "h:mm"
PERCENT = "%"
"""These three are units. A time of day, or a duration, is a number of hours."""

SHORT_MULTIPLES = {"k": 1e3, "m": 1e6, "mm": 1e6, "mn": 1e6, "b": 1e9, "t": 1e12, "tn": 1e12}
"""These multiply an amount of money. Without a currency they may be units, such as metres."""

_SPELT_MULTIPLES = {"thousand": 1e3, "million": 1e6, "mio": 1e6, "billion": 1e9, "bn": 1e9, "trillion": 1e12}
_SPELT_MULTIPLES |= {"lakh": 1e5, "crore": 1e7}
_MULTIPLES = SHORT_MULTIPLES | _SPELT_MULTIPLES
_CODES_OF_SIGNS = {("$", "USD"), ("US$", "USD"), ("€", "EUR"), ("£", "GBP"), ("¥", "JPY"), ("₹", "INR")}
FLAG_FAMILIES = ({"true": 1, "t": 1, "false": 0, "f": 0}, {"yes": 1, "y": 1, "no": 0, "n": 0}, {"on": 1, "off": 0})
"""A column that mixes these families, as with N and F, holds categories."""
_FLAGS = {word: float(value) for family in FLAG_FAMILIES for word, value in family.items()}
_MONEY = r"[A-Z]{0,2}[$¢-¥₠-₿]|USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|BRL|SEK|NOK|DKK|PLN|Rs\.?|kr\.?|zł"
_CELL = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<money>{_MONEY})? ?(?P<late_sign>[+-]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,]|[ '\u2019](?=[0-9]{3}))*)(?P<power>[eE][+-]?[0-9]{1,4})?"
    rf"(?P<last_sign>-?) ?(?P<unit>{_MONEY}|[%‰]|°?[^\W\d_]{{1,8}}(?:/[^\W\d_]{{1,4}})?[23]?|°)?"
)
_CLOCK = re.compile(r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))? ?(?:([ap])m)?", re.IGNORECASE)
_DAYS = re.compile(r"(-?[0-9]{1,6}) days?,? \+?([0-9:.]+)")
_MULTIPLIED = re.compile(
    rf"(?P<amount>.*[0-9]) ?(?P<multiple>(?i:{'|'.join(_MULTIPLES)}))\.? ?(?P<money>{_MONEY})?(?P<bracket>\)?)"
)
_LONGEST = 400


def _digits(mark: str, other: str) -> re.Pattern[str]:
    """Match digits in groups of three, or in India's groups of two before the last."""
    grouped = rf"[1-9][0-9]{{0,2}}([{other} '\u2019])(?:(?:[0-9]{{3}}\2)*|(?:[0-9]{{2}}\2)+)[0-9]{{3}}"
    return re.compile(rf"([0-9]*|{grouped})(?:[{mark}]([0-9]*))?")


_DIGITS = _digits(".", ","), _digits(",", ".")


class Reading(NamedTuple):
    """A reading is a cell's value under each of two conventions. It is NaN where one does not fit the cell."""

    first: float
    second: float
    unit: str = ""


class Parts(NamedTuple):
    """A number has a reading, whose unit is what follows the digits, and may have a currency before them."""

    reading: Reading
    currency: str = ""


def is_money(unit: str) -> bool:
    return bool(re.fullmatch(_MONEY, unit))


def read_number(cell: str) -> Reading | None:
    """Read the cell with a point as the decimal mark, and with a comma."""
    if len(cell) > _LONGEST or _has_raised_digits(cell):
        return None
    found = _MULTIPLIED.fullmatch(cell)
    if found:
        multiple = found["multiple"].lower()
        amount = _read_with_unit(found["amount"] + (found["money"] or "") + found["bracket"])
        if amount and (is_money(amount.unit) or (multiple in _SPELT_MULTIPLES and not amount.unit)):
            factor = _MULTIPLES[multiple]
            return Reading(amount.first * factor, amount.second * factor, amount.unit)
    return _read_with_unit(cell) or _read_days(cell)


def _has_raised_digits(cell: str) -> bool:
    """Normalising would turn 10³ into 103. After a letter, as in m², such a digit belongs to the unit."""
    if cell.isascii():
        return False
    pairs = zip(" " + cell, cell, strict=False)
    return any(unicodedata.category(character) == "No" and not before.isalpha() for before, character in pairs)


def _read_with_unit(cell: str) -> Reading | None:
    parts = split_number(cell)
    if parts is None:
        return None
    reading, currency = parts
    if not currency:
        return reading
    if not reading.unit or (currency, reading.unit) in _CODES_OF_SIGNS:
        return reading._replace(unit=currency)
    return reading._replace(unit=f"{currency} {reading.unit}")


def _read_days(cell: str) -> Reading | None:
    """Read a duration as Python and pandas write it, such as `2 days 01:30:00`."""
    found = _DAYS.fullmatch(cell)
    hours = read_clock(found[2]) if found else None
    if not found or hours is None:
        return None
    hours += 24 * int(found[1])
    return Reading(hours, hours, CLOCK)


def split_number(cell: str) -> Parts | None:
    """Split a number from what stands around it. Stored runs depend on the result, so it must not change."""
    if len(cell) > _LONGEST:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
    flag = _FLAGS.get(cell.lower().removesuffix("."))
    if flag is not None:
        return Parts(Reading(flag, flag, FLAG))
    hours = read_clock(cell)
    if hours is not None:
        return Parts(Reading(hours, hours, CLOCK))
    owed = cell.startswith("(") and cell.endswith(")")
    found = _CELL.fullmatch(cell[1:-1] if owed else cell)
    if not found:
        return None
    signs = found["sign"] + found["late_sign"] + found["last_sign"] + "-" * owed
    if len(signs) > 1:
        return None
    values = []
    for pattern in _DIGITS:
        parts = pattern.fullmatch(found["digits"])
        whole = parts and re.sub(r"\D", "", parts[1])
        values.append(float(f"{signs}0{whole}.{parts[3] or ''}{found['power'] or ''}") if parts else math.nan)
    point, comma = values
    if (found["money"] or "").endswith(("$", "£", "¥", "₹")) and "," in found["digits"] and not math.isnan(point):
        comma = math.nan  # Whoever writes $1,234 means more than two dollars.
    if math.isnan(point) and math.isnan(comma):
        return None
    return Parts(Reading(point, comma, found["unit"] or ""), found["money"] or "")


def read_clock(cell: str) -> float | None:
    found = _CLOCK.fullmatch(cell)
    if not found:
        return None
    if found[4]:
        hours = int(found[1]) % 12 + 12 * (found[4].lower() == "p")
    else:
        hours = int(found[1])
    return hours + int(found[2]) / 60 + float(found[3] or 0) / 3600
