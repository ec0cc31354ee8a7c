"""The `vajax` command."""

import io
import sys

from vajax.cli.cache import keep_compiled_code
from vajax.cli.commands import app


def main() -> None:
    """Run the command line. Only this changes settings of the whole process."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    keep_compiled_code()
    app(prog_name="vajax")
