"""Dates however they are spelt, with day or month first settled by proof and never by guess."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from vajax.checks.errors import InputError, brief
from vajax.io.tables import arrow
from vajax.io.tables.questions import Question
from vajax.io.tables.reading import current

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), start=1) for n in (3, 4, 9)}
_TIME = r"(?i)(T|,? +(at )?)\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?([a-z]{1,4}|[+-]\d\d:?\d\d)?$"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
# Three real dates in five prove the order. Far fewer proofs than that may be slips of typing.
_LEAST_SHARE_OF_PROOFS = 0.05
#: A spreadsheet's count of days, from 1927 to 2146. A shorter one may be a year.
_SERIAL = r"^[1-8]\d{4}([.,]\d*)?$"
_SERIAL_ORIGIN = datetime.date(1899, 12, 30)
#: How many years ahead an expiry with a year of two digits may lie.
_YEARS_AHEAD = 75


def parse_dates(
    columns: Sequence[arrow.Strings],
    dayfirst: bool | None,
    latest: Sequence[datetime.date] | None = None,
) -> list[np.ndarray]:
    """Each column as days, with NaT for what is not a date. One order holds for them all.

    A year of two digits is the last that puts the date no later than the column's `latest`.
    """
    if not columns:
        return []
    coded = [arrow.replace_substring_regex(c, _TIME, "").dictionary_encode() for c in columns]
    texts = [each.dictionary.to_pylist() for each in coded]
    readings = list(map(_column_readings, texts, latest or [last_day(True)] * len(columns)))
    if dayfirst is None:
        dayfirst = _proved_order([t for each in texts for t in each], np.concatenate(readings))
    order = 0 if dayfirst else 1
    return [days[np.array(each.indices), order] for days, each in zip(readings, coded, strict=True)]


def last_day(ahead: bool, today: datetime.date | None = None) -> datetime.date:
    # It is already tomorrow somewhere.
    today = today or datetime.date.today() + datetime.timedelta(1)
    return datetime.date(min(today.year + _YEARS_AHEAD, 9999), 12, 31) if ahead else today


def are_dates(times: arrow.Strings) -> bool:
    """Whether a column of times holds dates. No term is as long as a recent day's serial number."""
    serials = arrow.matching(times, _SERIAL) & ~arrow.matching(times, "^[12]")
    return bool(serials.all() or arrow.matching(times, DATE_LIKE).any())


def as_day(name: str, value: object, dayfirst: bool | None) -> np.datetime64:
    """An option that names one day, as a date or as text."""
    current().used.add("dayfirst")
    text = str(value).encode(errors="replace").decode().strip()
    day = parse_dates([arrow.strings([text])], dayfirst)[0][0]
    if np.isnat(day):
        raise InputError(f'{name} = {brief(value)} is not valid: give a date, as "2023-12-29".')
    return day


def _proved_order(texts: list[str], readings: np.ndarray) -> bool:
    by_day, by_month, by_year = ~np.isnat(readings.T)
    day, month = np.flatnonzero(by_day & ~by_month), np.flatnonzero(by_month & ~by_day)
    doubtful = np.flatnonzero(by_day & by_month & (readings[:, 0] != readings[:, 1]))
    problem = None
    if day.size and month.size:
        problem = f"{texts[day[0]]!r} has the day first, but {texts[month[0]]!r} the month."
    elif day.size + month.size < _LEAST_SHARE_OF_PROOFS * doubtful.size:
        problem = f"{texts[doubtful[0]]!r} may have the day or the month first."
    # 24-01-16 and 24-01-17 are likelier a day apart than a year.
    elif day.size and by_year[day].all() and np.ptp(readings[day, 2]) <= np.ptp(readings[day, 0]):
        problem = f"{texts[day[0]]!r} may have the year first, and then needs four digits for it."
    if problem:
        raise Question(problem, dayfirst=[True, False])
    return bool(day.size)


def _column_readings(texts: list[str], latest: datetime.date) -> np.ndarray:
    readings = [_readings(text, latest) for text in texts]
    # Among written dates, a bare number is likelier a slip than a spreadsheet's count of days.
    if not any(map(any, readings)):
        for i, text in enumerate(texts):
            if re.match(_SERIAL, text):
                readings[i][:2] = [_SERIAL_ORIGIN + datetime.timedelta(int(text[:5]))] * 2
    return np.array(readings, "datetime64[D]").reshape(-1, 3)


def _readings(text: str, latest: datetime.date) -> list[datetime.date | None]:
    """The date with the day first, with the month first, and with a year of two digits first."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower().lstrip("'")))
    if re.fullmatch(r"[0-9]{8}([.,]0+)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    parts = re.findall(r"[0-9]+|[a-z]+|[^ ,./-]", text)
    if len(parts) != 3:
        return [None] * 3
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        return [day := _date(first, second, third, latest), day, None]
    if first in _MONTHS or second in _MONTHS:
        month, number = (first, second) if first in _MONTHS else (second, first)
        return [day := _date(third, month, number, latest), day, None]
    return [
        _date(third, second, first, latest),
        _date(third, first, second, latest),
        _date(first, second, third, latest) if len(third) == 2 else None,
    ]


def _date(year: str, month: str, day: str, latest: datetime.date) -> datetime.date | None:
    try:
        number, within = int(year), (_MONTHS.get(month) or int(month), int(day))
        if len(year) == 2:
            last = latest.year - (within > (latest.month, latest.day))
            number = last - (last - number) % 100
        return datetime.date(number, *within) if number >= 1500 else None
    except (ValueError, OverflowError):
        return None


#: How a date begins, and no figure does: not 2.5e-02, nor 4.200,5.
DATE_LIKE = (
    r"^(\d{8}$|\d{1,4}[-/. ](\d\d?|[a-z]{3,9})[-/., ]+\d|([a-z]{3,9},? )?[a-z]{3,9}\.? \d+,? \d{4})"
)
