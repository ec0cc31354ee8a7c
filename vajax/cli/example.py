"""The packaged jobs, and the command that writes one out."""

import os
import shlex
from pathlib import Path

from vajax.checks.arguments import require_choice
from vajax.checks.errors import InputError
from vajax.cli.common import plain_messages
from vajax.cli.outputs import output_file
from vajax.cli.terminal import console
from vajax.results.files import whole_file

FOLDER = Path(__file__).with_name("starters")
EXAMPLE, TOUR = FOLDER / "policy.toml", FOLDER / "tour.toml"
#: Each is NAME.toml, with any policies in NAME.csv, and is run by these commands.
STARTERS = {
    "policy": ["value {}"],
    "tour": ["portfolio --job {} --out results", "stress {}"],
    "book": ["portfolio --job {} --out results"],
    "hedge": ["hedge {}"],
    "reserve": ["reserve {}"],
}


def init(path: Path, starter: str | None, force: bool, book: bool) -> None:
    with plain_messages():
        if book and starter not in (None, "book"):
            raise InputError("--book and --starter each say what to write: give one.")
        if starter is None:
            starter = "book" if book else "policy"
        require_choice("--starter", starter, STARTERS)
        written = write_example(path, force, starter)
    job = shlex.quote(str(written[0]))
    lines = [f"Wrote {' and '.join(map(str, written))}. As it is, or once you have edited it, run:"]
    lines += [f"  vajax {command.format(job)}" for command in STARTERS[starter]]
    console().print("\n".join(lines), soft_wrap=True)


def write_example(path: Path, overwrite: bool, starter: str = "policy") -> list[Path]:
    """Write the job, and beside it any policies. All are checked before any is written."""
    path = output_file("PATH", path, ())
    files = {path: FOLDER / f"{starter}.toml"}
    if (extract := FOLDER / f"{starter}.csv").exists():
        if path.name.lower() == extract.name:
            raise InputError(f"{path} is where the policies go: name the job, as job.toml.")
        files[output_file("PATH", path.with_name(extract.name), ())] = extract
    for target in files:
        if os.path.lexists(target) and not overwrite:
            other = "name another file" if target == path else "write the job in another folder"
            raise InputError(f"{target} already exists: {other}, or add --force.")
    for target, source in files.items():
        with whole_file(target) as draft:
            draft.write_bytes(source.read_bytes())
    return list(files)
