"""The command that shows how a file would be read."""

import contextlib
import inspect as signatures
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from vajax.checks.arguments import require_choice_if_given
from vajax.checks.errors import InputError
from vajax.cli.common import explained, plain_messages
from vajax.cli.terminal import console, working
from vajax.io.jobs.builder import keywords
from vajax.io.jobs.section import Section
from vajax.io.jobs.toml_files import advice_in_toml, toml_value
from vajax.io.survey import KINDS, Finding, survey
from vajax.io.tables.cells import letters_of

_MOST_SHOWN = 6


def inspect(file: Path, kind: str | None, settings: list[str] | None) -> None:
    with plain_messages():
        require_choice_if_given("--as", kind, KINDS)
        given = Section(dict(map(_setting, settings or [])), "", Path())
        with working("Reading the file"):
            best, *others = survey(file, _options(given, [kind] if kind else list(KINDS)))
        if not best.fit:
            raise _unknown(file, [best, *others])
    lines = [f"{file} {'might be' if best.guesses else 'seems to be'} {KINDS[best.name].meaning}."]
    if close := [
        each.name
        for each in others
        if each.is_sound and each.fit >= best.fit - 1 and each.guesses <= best.guesses
    ]:
        lines[0] += f" It may also be read with --as {' or --as '.join(close)}."
    for title, items in _sections(best, file, given):
        lines += (
            ["", title, *(f"  {item}".replace("\n", "\n  ") for item in items)] if items else []
        )
    console().print("\n".join(lines), soft_wrap=True)
    if best.tries[0].error and not best.questions:
        raise typer.Exit(1)


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(
            f"--set {text!r} is not valid: give an option and its value, as sex=female."
        )
    # A shell takes the quotes off a word.
    with contextlib.suppress(tomllib.TOMLDecodeError):
        parsed = tomllib.loads(f"value = {value}")["value"]
        return key, value if key == "sheet" and not isinstance(parsed, str) else parsed
    return key, value


def _options(given: Section, names: list[str]) -> dict[str, dict[str, Any]]:
    """By kind, the options for its reader, leaving out the readers that lack one of them."""

    def lacking(name: str) -> int:
        return len(given.values.keys() - signatures.signature(KINDS[name].read).parameters)

    # If every reader lacks one, the nearest refuses it by name.
    able = [name for name in names if not lacking(name)] or [min(names, key=lacking)]
    return {name: keywords(KINDS[name].read, given) for name in able}


def _unknown(file: Path, findings: list[Finding]) -> InputError:
    errors = [each.tries[0].error for each in findings]
    if len(set(map(str, errors))) == 1:
        return InputError(f"{file}: {errors[0]}")
    return InputError(
        f"{file}: no reader knows its columns. To see what one needs, give --as with one of "
        f"{', '.join(each.name for each in findings)}."
    )


def _sections(found: Finding, file: Path, given: Section) -> Iterator[tuple[str, list[str]]]:
    reading, error = found.furthest, found.tries[0].error
    answers = {k: v for k, v in reading.options.items() if v != found.tries[0].options.get(k)}
    blanks = {
        k: ...
        for each in found.questions
        for k, v in each.choices.items()
        if ... in v and k in answers
    }
    supposed = [f"{key} = {toml_value(value)}" for key, value in (answers | blanks).items()]
    rows = [
        (a.cells, a.heading and repr(a.heading), f"as {name}", unit)
        for a, (name, unit) in sorted(
            reading.areas.items(), key=lambda each: (not each[0].cells, each[0].positions)
        )
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sheet = (
        f" from sheet {name!r}" if (name := reading.layout and reading.layout.page.sheet) else ""
    )
    yield (
        f"Read{sheet}{', supposing ' * bool(supposed)}{', '.join(supposed)}:",
        ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows],
    )
    yield "Ignored:", list(_ignored(found))
    yield "Warnings:", [advice_in_toml(_sentence(note)) for note in reading.notes if not blanks]
    yield "Questions:", [_sentence(explained(question)) for question in found.questions]
    yield "Error:", [_sentence(explained(error))] if error and not found.questions else []
    answer = ", once each option behind a # is chosen and uncommented" * bool(found.questions)
    yield f"In a job{answer}:", list(_job_lines(found, file, given))


def _sentence(message: str) -> str:
    return f"It {message}" if message.startswith(("has ", "holds ", "does ", "is ")) else message


def _ignored(found: Finding) -> Iterator[str]:
    if not (layout := found.furthest.layout):
        return
    if layout.title:
        yield f"Above the header, except as a title: {layout.title[:100]!r}"
    names = [
        f"{letters_of(layout.page.left + i)} {layout.header.joined(i)!r}"
        for i in layout.filled_columns()
        if i not in found.columns_read
    ]
    if names:
        yield f"Columns {', '.join(names[:50])}{f' and {len(names) - 50} more' * (len(names) > 50)}"


def _job_lines(found: Finding, file: Path, given: Section) -> Iterator[str]:
    table = KINDS[found.name].table
    yield f"[{table}]"
    if table.endswith("_file"):
        yield "# The file itself is named on the command line."
    else:
        yield f"file = {toml_value(file.as_posix())}"
    yield from (f"{key} = {toml_value(value)}" for key, value in given.values.items())
    asked = {name: values for each in found.questions for name, values in each.choices.items()}
    for name, values in asked.items():
        first, *rest = map(toml_value, [...] if ... in values else values[:_MOST_SHOWN])
        more = ", among others" * (len(values) > _MOST_SHOWN)
        yield f"# {name} = {first}" + f"  # or {', '.join(rest)}{more}" * bool(rest)
