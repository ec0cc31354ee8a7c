"""Files as text, however they were saved."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError, brief

FilePath = str | os.PathLike[str]

#: For jobs and XML, which are parsed whole.
LARGEST_DOCUMENT = 64 * 2**20
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Bytes that are not UTF-8.
_STRAY = re.compile("[\udc80-\udcff]+")


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` with the place that it came from."""
    try:
        yield
    except InputError as error:
        # The same error goes on, because a subclass may carry more than its message.
        name = place if isinstance(place, str | os.PathLike) else brief(place)
        error.args = (f"{name}: {error}",)
        raise error from None


@contextlib.contextmanager
def damage(kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into `InputError`."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except BaseException as error:
        # A library written in Rust panics with an error that is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        reason = str(error)[:120] or type(error).__name__
        raise InputError(f"is damaged or is not {kind} ({reason}). Save it again.") from None


def require_size(size: int, largest: int, what: str = "is") -> None:
    if size > largest:
        raise InputError(f"{what} larger than {largest >> 20} MiB. Keep only the rows needed.")


def read_bytes(path: FilePath, largest: int) -> bytes:
    require_type("path", path, str | os.PathLike, '"table.csv"')
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size until it is read.
            data = b"" if size > largest else file.read(size or largest + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Check the path.") from None
    require_size(max(size, len(data)), largest)
    return data


def read_text(path: FilePath) -> str:
    return as_text(read_bytes(path, LARGEST_DOCUMENT))


def as_text(data: bytes) -> str:
    """The text, with plain newlines and no byte-order mark."""
    text = _decode(data).lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    if not text or text.isspace():
        raise InputError("is empty. Check the path.")
    return text


def is_unicode(data: bytes) -> bool:
    """If not, its letters beyond ASCII are a guess."""
    return bool(_wide_encoding(data)) or not _STRAY.search(data.decode(errors="surrogateescape"))


def _wide_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 5:
        return "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    return encoding


def _decode(data: bytes) -> str:
    try:
        return data.decode(_wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        if _wide_encoding(data):
            raise InputError("is damaged or is not a text file. Save it as UTF-8 text.") from None

    # Digits and keywords are ASCII in every code page, so a wrong guess changes no number.
    def western(stray: re.Match[str]) -> str:
        return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

    return _STRAY.sub(western, data.decode(errors="surrogateescape"))
