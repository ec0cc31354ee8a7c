"""Files as text, however they were saved."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from vajax.numerics.checks import InputError, require_type

FilePath = str | os.PathLike[str]

_LARGEST_FILE = 64 * 2**20
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` with the place that it came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_text(path: FilePath) -> str:
    """The file's text, with plain newlines and no byte-order mark."""
    require_type("path", path, str | os.PathLike, '"table.csv"')
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Check the path.") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"is larger than {_LARGEST_FILE >> 20} MiB. Keep only the rows needed.")
    if data.startswith(_WORKBOOK_STARTS):
        raise InputError("is a workbook or an archive, not text. Save the sheet as CSV.")
    text = re.sub(r"\r+\n|\r", "\n", _decode(data)).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    if not text.strip():
        raise InputError("is empty. Check the path.")
    return text


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError("is damaged or is not a text file. Save it as UTF-8 text.") from None
        # Digits and keywords are ASCII in every code page, so a wrong guess changes no number.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
