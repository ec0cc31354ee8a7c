"""Dates however they are spelt, with day or month first settled by proof and never by guess."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from vajax.io.tables import arrow
from vajax.numerics.errors import InputError

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), start=1) for n in (3, 4, 9)}
_TIME = r"(?i)(T|,? +(at )?)\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?([a-z]{1,4}|[+-]\d\d:?\d\d)?$"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
# Three real dates in five prove the order. Far fewer proofs than that may be slips of typing.
_LEAST_SHARE_OF_PROOFS = 0.05


def parse_dates(columns: Sequence[arrow.Strings], dayfirst: bool | None) -> list[np.ndarray]:
    """Each column as days, with NaT for what is not a date. One order holds for them all."""
    if not columns:
        return []
    cells = arrow.replace_substring_regex(arrow.concat_arrays(columns), _TIME, "")
    coded = cells.dictionary_encode()
    texts = coded.dictionary.to_pylist()
    readings = np.array([_readings(text) for text in texts], "datetime64[D]").reshape(-1, 2)
    if dayfirst is None:
        dayfirst = _proved_order(texts, readings)
    days = readings[np.array(coded.indices), 0 if dayfirst else 1]
    return np.split(days, np.cumsum([len(column) for column in columns])[:-1])


def as_day(name: str, value: object, dayfirst: bool | None) -> np.datetime64:
    """An option that names one day, as a date or as text."""
    text = str(value).encode(errors="replace").decode().strip()
    day = parse_dates([arrow.strings([text])], dayfirst)[0][0]
    if np.isnat(day):
        raise InputError(f'{name} = {value!r} is not valid: give a date, as "2023-12-29".')
    return day


def _proved_order(texts: list[str], readings: np.ndarray) -> bool:
    by_day, by_month = ~np.isnat(readings.T)
    day, month = np.flatnonzero(by_day & ~by_month), np.flatnonzero(by_month & ~by_day)
    doubtful = np.flatnonzero(by_day & by_month & (readings[:, 0] != readings[:, 1]))
    remedy = "Give dayfirst=True or dayfirst=False."
    if day.size and month.size:
        raise InputError(
            f"{texts[day[0]]!r} has the day first, but {texts[month[0]]!r} the month. {remedy}"
        )
    if day.size + month.size < _LEAST_SHARE_OF_PROOFS * doubtful.size:
        raise InputError(f"{texts[doubtful[0]]!r} may have the day or the month first. {remedy}")
    return bool(day.size)


def _readings(text: str) -> list[datetime.date | None]:
    """The date with the day first and with the month first. They differ only for D/M/Y."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower()))
    if re.fullmatch(r"[0-9]{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"[0-9]+|[a-z]+|[^ ,./-]", text)
    if len(parts) != 3:
        return [None, None]
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return [_date(first, second, third)] * 2
    if first in _MONTHS:
        return [_date(third, first, second)] * 2
    if second in _MONTHS:
        return [_date(third, second, first)] * 2
    return [_date(third, second, first), _date(third, first, second)]


def _date(year: str, month: str, day: str) -> datetime.date | None:
    # Two digits leave the century open, and policies hold dates of birth as well as of maturity.
    try:
        date = datetime.date(int(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return date if date.year >= 1500 else None


#: How a date begins, and no figure does: not 2.5e-02, nor 4.200,5.
DATE_LIKE = (
    r"^(\d{8}$|\d{1,4}[-/. ](\d\d?|[a-z]{3,9})[-/., ]+\d|([a-z]{3,9},? )?[a-z]{3,9}\.? \d+,? \d{4})"
)
