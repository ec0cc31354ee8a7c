"""The sections that let a report be traced: its warnings, its inputs and its software."""

import datetime
import hashlib
import pprint
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from vajax.checks.errors import InputError
from vajax.io.tables.text import read_text
from vajax.kernels.origin import code_digest
from vajax.plot.pages.parts import Listing, Part, Section, Sheet, Text, plain_name
from vajax.results.records import VERSION, described


class Source(NamedTuple):
    """A file as it was at one moment, with its text if it is a job."""

    name: str
    digest: str
    text: str = ""

    @classmethod
    def of(cls, path: Path) -> "Source":
        found = path.expanduser()
        try:
            if found.exists() and not found.is_file():
                return cls(str(path), "none, as it is not an ordinary file")
            with found.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}): check the path.") from None
        return cls(str(path), digest, read_text(found) if found.suffix == ".toml" else "")


def warnings_section(warnings: Iterable[Any] | None) -> Section:
    """Of text, or of what `warnings.catch_warnings(record=True)` gathers."""
    if warnings is None:
        return Section("Warnings", [Text("Warnings were not recorded for this report.")])
    texts = dict.fromkeys(str(getattr(x, "message", x)) for x in warnings)
    if not texts:
        return Section("Warnings", [Text("There were no warnings.")])
    return Section("Warnings", [Text(text, "warning") for text in texts])


def inputs_section(inputs: Mapping[str, Any]) -> Section:
    """Files go by their digests, words and numbers in a table, and the rest in listings."""
    words, files, listings = {}, [], list[Part]()
    for name, given in inputs.items():
        value = Source.of(given) if isinstance(given, Path) else given
        if isinstance(value, Source):
            files.append(value)
            listings += [Listing(value.name, value.text)] * bool(value.text)
        elif isinstance(value, str | int | float | list | datetime.date):
            words[plain_name(name)] = str(value)
        elif value is not None:
            listings.append(Listing(name, text := _laid_out(value)))
            # A market or a contract prints only the ends of its long lists.
            if " in all)" in text:
                is_many = isinstance(value, dict)
                data = {k: described(x) for k, x in value.items()} if is_many else described(value)
                listings.append(Listing(f"{name}, in full", _laid_out(data)))
    # A result's own record comes first: it may have been made by other software than this.
    software = {"vajax version": VERSION, "jax version": jax.__version__}
    for name, value in (software | {"code digest": code_digest()}).items():
        words.setdefault(name, value)
    words["written"] = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"
    parts: list[Part] = [Sheet.of("The run", {"item": [*words], "as used": [*words.values()]})]
    if files:
        names, digests, _ = zip(*files, strict=True)
        parts.append(Sheet.of("Files read", {"file": names, "SHA-256 digest": digests}))
    return Section("Inputs", parts + listings)


def _laid_out(value: Any) -> str:
    if isinstance(value, dict):
        return pprint.pformat(value, width=100, compact=True, sort_dicts=False)
    return repr(value)


def fit_in_words(residuals: Any, converged: Any) -> str:
    points = 100 * np.ravel(residuals)
    return (
        f"The market's model was fitted to {points.size} quotes. Its errors in vol points have "
        f"a root mean square of {np.sqrt(np.mean(points**2)):.2f}, and the largest is "
        f"{np.abs(points).max():.2f}." + " The fit did not converge." * (not converged)
    )
