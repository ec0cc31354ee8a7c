"""Writing files whole or not at all."""

import contextlib
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from vajax.numerics.errors import InputError

#: How the name of every draft begins.
DRAFT = ".vajax-"


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only if the block ends well."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file.")
    draft = path.parent / f"{DRAFT}{uuid.uuid4().hex}{path.suffix}"
    with writing(path):
        try:
            draft.touch()
            yield draft
            sync(draft)
            draft.replace(path)
            sync(path.parent)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}): check the folder."
        ) from None


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    is_folder = path.is_dir()
    # Windows and some network drives cannot sync a folder.
    with contextlib.suppress(OSError) if is_folder else contextlib.nullcontext():
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder, and take turns at it with other runs. A killed run's turn ends with it."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file: name a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / ".vajax.lock").open("ab") as lock:
            # Some network drives have no locks, and one run alone needs none.
            with contextlib.suppress(OSError):
                _lock(lock.fileno())
            yield


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_LOCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX)
