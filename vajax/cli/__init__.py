"""The `vajax` command. This module and `commands` import nothing that is slow to import."""

import _thread
import contextlib
import gc
import io
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn

import typer.main

from vajax.cli.commands import app


def main() -> None:
    """Run the command line. Only this changes settings of the whole process."""
    from vajax.cli.cache import keep_compiled_code
    from vajax.cli.terminal import log_stages

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.unraisablehook = _interrupt_again
    # Tracing makes many small objects, and each full collection would walk all of JAX's too.
    gc.freeze()
    gc.set_threshold(50_000)
    keep_compiled_code()
    log_stages()
    _run(app)


class _ThereIsWork(Exception):
    """The command line is sound."""


def exit_unless_there_is_work() -> None:
    """Read the command line and run nothing. Help, the version and a mistake end the process."""

    def stop(**options: Any) -> NoReturn:
        raise _ThereIsWork

    group: Any = typer.main.get_command(app)
    for command in group.commands.values():
        command.callback = stop
    with contextlib.suppress(_ThereIsWork):
        _run(group)


def _run(command: Callable[..., Any]) -> None:
    try:
        command(prog_name="vajax")
    except OSError as error:
        # Python flushes stdout as it exits, which on a full disk would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(f"Error: {error}. Check the disk and where the output goes.")


def _interrupt_again(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in a garbage-collection callback, and JAX has one."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)
