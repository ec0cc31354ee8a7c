"""Finished chunks on disk, so that a killed run can resume."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np

from vajax.checks.errors import InputError
from vajax.kernels.origin import origin
from vajax.portfolio.valuer import Figures, Valuer
from vajax.results.files import DRAFT, sole_writer, whole_file

FORMAT_VERSION = 2
_FINISHED = "finished-"
_CHUNK = re.compile(r"chunk-([0-9a-f]{16})-\d+\.npz")


class Checkpoints:
    """A folder of NumPy archives, one a chunk. `fresh` discards those of other inputs.

    Those of a finished run are discarded anyway. A chunk that other code or other JAX settings made
    is not used, and is replaced in its turn.
    """

    def __init__(
        self, folder: Path, valuer: Valuer, fresh: bool = False, finished: str | None = None
    ) -> None:
        """`finished` is the fingerprint of a run that is known to have, though it left no mark."""
        self._folder, self._valuer, self._tag = folder, valuer, _tag(valuer.fingerprint)
        self._origin = f"{self._tag} {valuer.fingerprint} {json.dumps(origin())}".encode()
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
                    "checkpoints: delete that folder, or add --fresh on the command line."
                )
            # Drafts are written only in a run's turn, so these were left by a killed one.
            drafts, stale = folder.glob(f"{DRAFT}*.npz"), marks.keys() & others.values()
            for path in (*others, *drafts, *map(marks.__getitem__, stale)):
                path.unlink(missing_ok=True)

    def mark_finished(self) -> None:
        with sole_writer(self._folder):
            (self._folder / f"{_FINISHED}{self._tag}").touch()

    def save(self, number: int, figures: Figures) -> None:
        with sole_writer(self._folder), whole_file(self._path(number)) as draft:
            np.savez(
                draft,
                format_version=FORMAT_VERSION,
                fingerprint=self._valuer.fingerprint,
                digest=self._digest(number, figures),
                **figures._asdict(),
            )

    def load(self, number: int) -> Figures | None:
        """None unless the file holds just what was saved for these rows, inputs and code."""
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as saved:
                figures = Figures(*(saved[name] for name in Figures._fields))
                return figures if str(saved["digest"]) == self._digest(number, figures) else None
        except Exception:
            # Damage shows as any of a dozen errors, and the remedy for each is to redo the chunk.
            return None

    def _path(self, number: int) -> Path:
        return self._folder / f"chunk-{self._tag}-{number:05}.npz"

    def _digest(self, number: int, figures: Figures) -> str:
        digest = hashlib.sha256(self._origin)
        for array in (self._valuer.chunks[number].rows.astype("<i8"), *figures):
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            digest.update(array.tobytes())
        return digest.hexdigest()


def _tag(fingerprint: str | None, version: int = FORMAT_VERSION) -> str:
    return hashlib.sha256(f"{version} {fingerprint}".encode()).hexdigest()[:16]
