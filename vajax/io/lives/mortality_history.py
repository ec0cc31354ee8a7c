"""`read_mortality_history`: observed death rates by year and age."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vajax.checks.arguments import as_floats, require_choice_if_given, require_count
from vajax.checks.errors import InputError, brief
from vajax.checks.ranges import Range
from vajax.io.lives import life_columns as life
from vajax.io.lives.life_columns import AGE, MX, QX, YEAR
from vajax.io.tables.columns import Column
from vajax.io.tables.header import Header
from vajax.io.tables.layout import Layout, no_header, search
from vajax.io.tables.options import Columns, HeaderRows, Options
from vajax.io.tables.questions import Question
from vajax.io.tables.reading import note, reader, second_file
from vajax.io.tables.source import Document, Source
from vajax.mortality.history import MortalityHistory

_MEASURES = {
    "mx": MX._replace(headings=(*MX.headings, "death rate")),
    "qx": QX,
    "deaths": Column(
        ("deaths", "death count"), Range(0, np.inf, "a number of deaths"), missing=True
    ),
    "exposures": Column(
        ("exposures", "exposure", "exposure to risk"),
        Range(0, np.inf, "a number of person-years"),
        missing=True,
    ),
}

#: What a source may hold, in order of preference.
_SOURCES = ["mx", "deaths", "qx"]


class _Surface(NamedTuple):
    """Figures by age and year. NaN marks those that are missing."""

    ages: range
    years: range
    values: np.ndarray
    open_age: int | None

    def within(self, ages: range, years: range) -> np.ndarray:
        for name, own, wanted in (("ages", self.ages, ages), ("years", self.years, years)):
            if wanted[0] not in own or wanted[-1] not in own:
                raise InputError(
                    f"has the {name} {_span(own)}, not {_span(wanted)}. Give {name}=(first, last) "
                    "within them."
                )
        rows, columns = np.array(ages) - self.ages[0], np.array(years) - self.years[0]
        return self.values[np.ix_(rows, columns)]


@reader
def read_mortality_history(
    source: Source,
    *,
    sex: str | None = None,
    exposures: Source | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    measure: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    header_rows: HeaderRows | None = None,
    columns: Columns | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> MortalityHistory:
    """Central death rates from a table with a row for each year and age, of rates or of deaths.

    Deaths need exposures, in a column or in the file `exposures`. `ages` and `years` are a range
    or (first, last), both included. Every rate must be above zero: with no `ages`, the longest run
    of single ages that has one in every year is read, with a warning if others are left out.

    `measure` ("mx", "deaths" or "qx") says what the figures are if the file does not. A probability
    q becomes the central rate q / (1 - q / 2). The other options are as in `read_mortality`; of
    those that lay out a table, only `columns` and `decimal` reach `exposures`.
    """
    life.require_sex(sex)
    require_choice_if_given("measure", measure, _SOURCES)
    wanted_ages, wanted_years = _range("ages", ages), _range("years", years)
    options = Options(sheet, cells, header_rows, columns, unit, decimal)
    options.allow_columns(["age", "year", "sex", *_MEASURES])
    layout = _layout(Document(source, options), [measure] if measure else _SOURCES)
    measure = measure or _measure(layout)
    surface = _surface(layout, measure, sex)
    all_ages, all_years = wanted_ages or surface.ages, wanted_years or surface.years
    rates, lived = surface.within(all_ages, all_years), None
    if measure == "qx":
        rates = rates / (1 - rates / 2)
    if exposures is not None:
        with second_file("exposures", exposures):
            document = Document(exposures, Options(columns=columns, decimal=decimal))
            # One workbook often holds the deaths too.
            titled = [page for page in document.pages if "expos" in (page.sheet or "").lower()]
            document.pages = titled or document.pages
            other = _layout(document, ["exposures"])
            lived = _surface(other, "exposures", sex).within(all_ages, all_years)
    elif life.offered(layout.header, _MEASURES["exposures"]):
        lived = _surface(layout, "exposures", sex).within(all_ages, all_years)
    if lived is not None:
        lived = np.where(lived > 0, lived, np.nan)
        rates = rates / lived if measure == "deaths" else np.where(lived > 0, rates, np.nan)
    elif measure == "deaths":
        raise Question(
            "holds deaths, which need a file of their exposures.",
            'Give it, as in exposures="Exposures_1x1.txt".',
            exposures=[...],
        )
    kept = _usable_ages(rates, all_ages, all_years, surface.open_age, ages is None)
    return MortalityHistory(
        as_floats(rates[kept].T),
        all_years[0],
        all_ages[kept][0],
        None if lived is None else as_floats(lived[kept].T),
    )


def _span(values: range) -> str:
    return f"{values[0]} to {values[-1]}"


def _range(name: str, given: Sequence[int] | None) -> range | None:
    if given is None:
        return None
    values = list(given[:3000]) if isinstance(given, list | tuple | range | np.ndarray) else []
    for value in values:
        require_count(f"each of {name}", value, 0, 2300)
    whole = range(values[0], values[-1] + 1) if values else range(0)
    if not whole or (len(values) != 2 and values != list(whole)):
        raise InputError(f"{name} = {brief(given)} is not valid: give (first, last), or a range.")
    return whole


def _layout(document: Document, measures: list[str]) -> Layout:
    def accepts(header: Header) -> bool:
        named = any(life.offered(header, _MEASURES[name]) for name in measures)
        has_figures = named or life.offered(header, MX, bare=True)
        return bool(header.matches(AGE) and header.matches(YEAR) and has_figures)

    if layout := search(document, accepts):
        return layout
    raise no_header(document, [YEAR, AGE, _MEASURES[measures[0]]])


def _measure(layout: Layout) -> str:
    mapped = [name for name in _SOURCES if name in layout.header.renamed]
    named = mapped or [name for name in _SOURCES if life.offered(layout.header, _MEASURES[name])]
    subject = life.subject(layout)
    if named or subject:
        return named[0] if named else ("deaths" if subject == "deaths" else "mx")
    raise Question(
        "does not say what its figures are.",
        'Give measure="mx" for central death rates, measure="qx" for probabilities of death, or '
        'measure="deaths".',
        measure=_SOURCES,
    )


def _surface(layout: Layout, measure: str, sex: str | None) -> _Surface:
    if "(cohort" in layout.title.lower():
        raise InputError("goes by year of birth. Give the period data, by calendar year.")
    named = life.offered(layout.header, _MEASURES[measure])
    if not named and (subject := life.subject(layout)) not in (None, measure):
        raise InputError(
            f"has a title that says it holds {subject}. Give death rates or deaths as the source, "
            "and exposures as exposures=."
        )
    found = named or life.offered(layout.header, _MEASURES[measure], bare=True)
    rows = life.read_for_sex(layout, column := _MEASURES[measure], found, sex)
    first_age, first_year, values = life.by_age_and_year(rows, rows.columns[column])
    groups = rows.columns[AGE][rows.columns[life.OPEN]]
    return _Surface(
        range(first_age, first_age + values.shape[0]),
        range(first_year, first_year + values.shape[1]),
        values,
        int(groups.min()) if groups.size else None,
    )


def _usable_ages(
    rates: np.ndarray, ages: range, years: range, open_age: int | None, trim: bool
) -> slice:
    """The longest run of single ages with a rate above zero in every year."""
    usable = (rates > 0).all(axis=1)
    if open_age is not None:
        usable &= np.array(ages) < open_age
    if usable.all():
        return slice(None)
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2).tolist()
    start, stop = max(edges, key=lambda run: run[1] - run[0], default=(0, 0))
    row = stop if stop < len(ages) else start - 1
    if (lacking := np.flatnonzero(~(rates[row] > 0))).size:
        what = "no deaths" if rates[row, lacking[0]] == 0 else "no rate"
        cause = f"age {ages[row]} has {what} in {years[lacking[0]]}"
    else:
        cause = f"{open_age}+ is a group of ages"
    if not edges:
        raise InputError(f"{cause}, and no age has a rate in every year. Give other years=.")
    advice = f"ages=({ages[start]}, {ages[stop - 1]})"
    if not trim:
        raise InputError(f"{cause}. Give {advice}, or other years=.")
    note(
        f"of ages {_span(ages)}, only {_span(ages[start:stop])} are read: {cause}. "
        f"Give {advice} to say so."
    )
    return slice(start, stop)
