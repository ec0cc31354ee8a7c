"""Refusing an output path before the work that would be written to it."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from vajax.checks.errors import InputError
from vajax.io.tables.text import naming
from vajax.results.files import DRAFT, writing


def output_file(
    option: str, given: Path, taken: Iterable[Path], coming: Iterable[Path] = ()
) -> Path:
    """The path, if a file can be written there and it is none of the files `taken`.

    The command will make the folders `coming`, which have been checked already.
    """
    path = Path(os.path.expanduser(given))
    with naming(option), writing(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file: name one.")
        for other in taken:
            if _same(path, Path(os.path.expanduser(other))):
                raise InputError(
                    f"{path} would replace {other}, which this command uses: name another file."
                )
        if not any(_same(path.parent, folder) for folder in coming):
            _try_writing(path.parent)
    return path


def output_folder(option: str, given: Path) -> Path:
    """The path, if it is a folder that can be written to, or can be made one. Nothing is made."""
    path = Path(os.path.expanduser(given))
    with naming(option), writing(path):
        nearest = next(x for x in (path, *path.absolute().parents) if x.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file: name a folder.")
        _try_writing(nearest)
    return path


def _same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def _try_writing(folder: Path) -> None:
    tempfile.TemporaryFile(dir=folder, prefix=DRAFT).close()
