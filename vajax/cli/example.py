"""The packaged example job."""

import os
import uuid
from pathlib import Path

from vajax.numerics.checks import InputError

EXAMPLE = Path(__file__).with_name("demo.toml")


def write_example(path: Path, overwrite: bool) -> None:
    """Write the example whole or not at all."""
    draft = path.parent / f".vajax-{uuid.uuid4().hex}"
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file, such as {path / 'job.toml'}.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists: name another file, or add --force.")
        try:
            draft.write_bytes(EXAMPLE.read_bytes())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}): check the folder."
        ) from None
