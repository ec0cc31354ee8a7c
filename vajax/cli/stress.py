"""The command that stresses a contract or a book."""

from vajax.cli.common import AsJson, JobFile, finish, plain_messages, working
from vajax.cli.display import show_preamble, show_table
from vajax.cli.reports import Report, by_column
from vajax.cli.subject import PoliciesFile, subject_of
from vajax.io.jobs.job import read_job
from vajax.results.table import Table


def stress(path: JobFile, policies: PoliciesFile = None, as_json: AsJson = False) -> None:
    """Revalue a job's contract or book under its stresses."""
    with plain_messages():
        job = read_job(path)
        with working():
            subject = subject_of(job, policies)
            # By title. "stresses" has the row "base" and one for each stress, and the columns
            # value, change, stderr (of the change), first_order and value_stderr.
            tables: dict[str, Table] = {}
    report = {name: by_column(table) for name, table in tables.items()} | subject.background
    finish(report, as_json, lambda report: _show(report, tables))


def _show(report: Report, tables: dict[str, Table]) -> None:
    show_preamble(report)
    for name, table in tables.items():
        show_table(name.capitalize(), table)
