"""Tables by age as publishers lay them out, with columns or rows for each sex and year."""

import re
from collections.abc import Sequence

import numpy as np

from vajax.io.lives.life_rates import first_of_consecutive
from vajax.io.tables.columns import Column, Header, squeezed, stated_unit
from vajax.io.tables.layout import Layout
from vajax.io.tables.records import Records, read_columns
from vajax.mortality.base import AGE as _AGES
from vajax.mortality.table import LifeTable
from vajax.numerics.arguments import require_choice_if_given
from vajax.numerics.checks import ranges
from vajax.numerics.errors import InputError
from vajax.numerics.ranges import Range

AGE = Column(("age", "x", "attained age", "age x", "ages"), _AGES, kind="age")
YEAR = Column(("year", "calendar year"), Range(1500, 2300, "a calendar year"), required=False)
QX = Column(("qx", "q", "mortality rate"), ranges(LifeTable)["qx"], missing=True)
MX = Column(
    ("mx", "central rate", "central death rate"),
    Range(0, 12, "a central death rate", decimal=True),
    missing=True,
)
_SEX = Column(("sex", "gender"), required=False, kind="text")
_SEXES = {
    "male": ("male", "males", "men", "m"),
    "female": ("female", "females", "women", "f"),
    "total": ("total", "both sexes", "both", "unisex", "persons"),
}
# What a title says that its figures are. The first that fits holds.
_SUBJECTS = {
    "improvement": r"improvement|projection scale|\bscale (aa|bb|g2?|mp)\b",
    "lapses": r"\b(lapses?|surrenders?|withdrawals?|persistency|incidence|retirement rates?)\b",
    "mx": r"death rates? \((period|cohort)|central (death )?rate",
    "deaths": r"\bdeaths \(|^deaths\b|numbers? of deaths",
    "exposures": r"exposure to risk|^exposures?\b",
    "population": r"population size",
}


def subject(layout: Layout) -> str | None:
    """What the title, the sheet's name or the first heading says that the figures are."""
    text = f"{layout.title} {layout.page.sheet or ''} {layout.header.cells[0]}".strip()
    return next((name for name, words in _SUBJECTS.items() if re.search(words, text, re.I)), None)


def require_sex(sex: str | None) -> None:
    require_choice_if_given("sex", sex, _SEXES)


def by_sex(header: Header, measure: Column, bare: bool = False) -> dict[str | None, Column]:
    """The header's columns of a measure, by sex or under None. `bare` ones name only a sex."""
    if measure.headings[0] in header.renamed:
        return {None: measure} if header.matches(measure) and not bare else {}
    # The sexes may be only the upper of two header rows.
    if bare and {"qx", "mx", "lx", "dx", "ex"} & set(map(squeezed, header.below)):
        return {}
    found: dict[str | None, Column] = {}
    for sex, words in _SEXES.items():
        pairs = [(word, name) for word in words for name in measure.headings]
        joined = [f"{a} {b}" for pair in pairs for a, b in (pair, pair[::-1])]
        forms = [measure._replace(headings=words if bare else tuple(joined))]
        if not bare and len(header.matches(measure)) > 1:
            forms.append(measure._replace(group=words))
        if column := next(filter(header.matches, forms), None):
            found[sex] = column
    # A lone "m" is as likely to be a central rate as a sex.
    if bare and list(found) == ["male"] and "m" in map(squeezed, header.cells):
        return {}
    return {None: measure} if not found and not bare and header.matches(measure) else found


def choose_sex(columns: dict[str | None, Column], sex: str | None) -> Column:
    if None in columns:
        return columns[None]
    return columns[_one_sex([name for name in columns if name], sex)]


def _one_sex(present: Sequence[str], sex: str | None) -> str:
    choices = " or ".join(f'sex="{name}"' for name in present)
    if sex is None and len(present) > 1:
        raise InputError(f"has figures for more than one sex. Give {choices}.")
    if sex is not None and sex not in present:
        raise InputError(f"has no figures for sex = {sex!r}. Give {choices}.")
    return sex or present[0]


def require_titled_sex(layout: Layout, sex: str | None) -> None:
    """Refuse a table of one sex whose title names another than that asked for."""
    words = set(re.findall(r"[a-z]{3,}", f"{layout.title} {layout.page.sheet or ''}".lower()))
    if named := [name for name, spellings in _SEXES.items() if words & set(spellings)]:
        _one_sex(named, sex or named[0])


def read_for_sex(
    layout: Layout, measures: Sequence[dict[str | None, Column]], sex: str | None
) -> tuple[Records, list[Column]]:
    """One sex's rows, with AGE and any YEAR, and the column that was chosen for each measure."""
    chosen = [choose_sex(columns, sex) for columns in measures]
    # Tables side by side may each have their own ages.
    own = AGE._replace(group=chosen[0].group) if len(layout.header.matches(AGE)) > 1 else AGE
    own = own if layout.header.matches(own) else AGE
    table = read_columns(layout, [own, YEAR, _SEX, *chosen])
    table.columns[AGE] = table.columns[own]
    if _SEX in table.columns:
        table = table.keep(_rows_of_sex(table, sex))
    elif None in measures[0]:
        require_titled_sex(layout, sex)
    if chosen[0] in table.bare and chosen[0].allowed.decimal:
        require_no_titled_unit(layout)
    return table, chosen


def require_no_titled_unit(layout: Layout) -> None:
    if unit := stated_unit(layout.title):
        raise InputError(f'has a title that suggests {unit}. Give unit="{unit}" or unit="decimal".')


def _rows_of_sex(table: Records, sex: str | None) -> np.ndarray:
    known = {squeezed(word): name for name, words in _SEXES.items() for word in words}
    sexes = np.array([known.get(squeezed(cell), "") for cell in table.columns[_SEX]])
    for i in np.flatnonzero(sexes == ""):
        cell = table.columns[_SEX][i][:40]
        raise InputError(f"{table.place(i)} has the sex {cell!r}. Write male, female or total.")
    return sexes == _one_sex(np.unique(sexes).tolist(), sex)


def open_ages(table: Records) -> np.ndarray:
    """Which rows are for an age and all above it, as 110+ is."""
    cells = table.layout.rows.column(table.layout.header.matches(AGE)[0].position)
    return np.array([cell.endswith("+") for cell in cells.to_pylist()], bool)


def in_order_of_age(table: Records) -> Records:
    """Sorted, with one row for every whole age."""
    table = table.sorted_by(AGE)
    ages = table.columns[AGE]
    due = np.floor(ages[0]) + np.arange(len(ages))
    for i in np.flatnonzero(ages != due):
        raise InputError(
            f"{table.place(i)} has age {ages[i]:g} where {due[i]:g} is due. "
            "Give one row for every whole age."
        )
    return table


def by_age_and_year(table: Records, values: np.ndarray) -> tuple[int, int, np.ndarray]:
    """The first age, the first year, and a long table's values as a grid with NaN for no row."""
    ages, row = np.unique(table.columns[AGE], return_inverse=True)
    years, column = np.unique(table.columns[YEAR], return_inverse=True)
    firsts = first_of_consecutive(ages, "age"), first_of_consecutive(years, "year")
    cell = row * len(years) + column
    for i in np.setdiff1d(np.arange(len(cell)), np.unique(cell, return_index=True)[1]):
        raise InputError(
            f"{table.place(i)} repeats age {ages[row[i]]:g} in {years[column[i]]:g}. Keep one row."
        )
    grid = np.full((len(ages), len(years)), np.nan)
    grid[row, column] = values
    return *firsts, grid
