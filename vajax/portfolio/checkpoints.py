"""Finished chunks on disk, so that a killed run can resume."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np

from vajax.checks.errors import InputError
from vajax.kernels.origin import origin
from vajax.kernels.user_code import user_code
from vajax.results.files import DRAFT, sole_writer, whole_file
from vajax.results.records import described

FORMAT_VERSION = 2
_FINISHED = "finished-"
_CHUNK = re.compile(r"chunk-([0-9a-f]{16})-\d+\.npz")


class Work(Protocol):
    """Chunks that give the same figures wherever they are run. Each has its `rows`."""

    @property
    def figures(self) -> Any:
        """The named tuple of arrays that a chunk gives."""

    @property
    def chunks(self) -> Sequence[Any]: ...

    @property
    def fingerprint(self) -> str:
        """Changes with any input that could change a figure, the user's own code included."""

    @property
    def scenarios(self) -> Any:
        """Asked for once in each process, before any chunk is run."""

    def run(self, number: int, device: Any = None) -> Any: ...


def fingerprint_of(inputs: Any, with_code: Any, *settings: Any) -> str:
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    text = json.dumps([described(rest), user_code(with_code).digest, *settings])
    digest = hashlib.sha256(text.encode())
    for array in map(np.asarray, jax.tree.leaves(arrays)):
        digest.update(f"{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class Checkpoints:
    """A folder of NumPy archives, one a chunk. `fresh` discards those of other inputs.

    Those of a finished run are discarded anyway. A chunk that other code or other JAX settings made
    is not used, and is replaced in its turn.
    """

    def __init__(
        self, folder: Path, work: Work, fresh: bool = False, finished: str | None = None
    ) -> None:
        """`finished` is the fingerprint of a run that is known to have, though it left no mark."""
        self._folder, self._work, self._tag = folder, work, _tag(work.fingerprint)
        self._origin = f"{self._tag} {work.fingerprint} {json.dumps(origin())}".encode()
        with sole_writer(folder):
            names = (_CHUNK.fullmatch(path.name) for path in folder.iterdir())
            others = {folder / x[0]: x[1] for x in names if x and x[1] != self._tag}
            marks = {
                path.name.removeprefix(_FINISHED): path for path in folder.glob(f"{_FINISHED}*")
            }
            if set(others.values()) - {*marks, _tag(finished, 1)} and not fresh:
                raise InputError(
                    f"{folder} holds checkpoints of other policies or settings, or of an older "
                    "vajax, from a run that did not finish. Restore those inputs to resume, "
                    "name another folder, or discard the "
                    "checkpoints: delete that folder, or add --fresh to `vajax portfolio`."
                )
            # Drafts are written only in a run's turn, so these were left by a killed one.
            drafts, stale = folder.glob(f"{DRAFT}*.npz"), marks.keys() & others.values()
            for path in (*others, *drafts, *map(marks.__getitem__, stale)):
                path.unlink(missing_ok=True)

    def mark_finished(self) -> None:
        with sole_writer(self._folder):
            (self._folder / f"{_FINISHED}{self._tag}").touch()

    def save(self, number: int, figures: Any) -> None:
        with sole_writer(self._folder), whole_file(self._path(number)) as draft:
            np.savez(
                draft,
                format_version=FORMAT_VERSION,
                fingerprint=self._work.fingerprint,
                digest=self._digest(number, figures),
                **figures._asdict(),
            )

    def load(self, number: int) -> Any:
        """None unless the file holds just what was saved for these rows, inputs and code."""
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                kind = self._work.figures
                figures = kind(*(saved[name] for name in kind._fields))
                return figures if str(saved["digest"]) == self._digest(number, figures) else None
        except Exception:
            # Damage shows as any of a dozen errors, and the remedy for each is to redo the chunk.
            return None

    def _path(self, number: int) -> Path:
        return self._folder / f"chunk-{self._tag}-{number:05}.npz"

    def _digest(self, number: int, figures: Any) -> str:
        digest = hashlib.sha256(self._origin)
        for array in map(np.asarray, (self._work.chunks[number].rows.astype("<i8"), *figures)):
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            digest.update(array.tobytes())
        return digest.hexdigest()


def _tag(fingerprint: str | None, version: int = FORMAT_VERSION) -> str:
    return hashlib.sha256(f"{version} {fingerprint}".encode()).hexdigest()[:16]
