"""What a job values: its contract, or a book."""

from pathlib import Path
from typing import NamedTuple, cast

from vajax.calibration.markets.fit import Calibration
from vajax.calibration.smiles.local_vol import LocalVolFit
from vajax.checks.errors import InputError
from vajax.cli.assumed import assumed
from vajax.cli.common import options_under
from vajax.cli.reports import Report, fitted
from vajax.cli.terminal import working
from vajax.contracts.contract import Contract
from vajax.engines.engine import Engine
from vajax.io.books.policies import read_policies
from vajax.io.jobs.job import Job
from vajax.io.tables.text import naming
from vajax.models.market import Market
from vajax.month_end.paired import as_held
from vajax.portfolio.product_book import ProductBook


class Subject(NamedTuple):
    """`market` is calibrated if the job has quotes. `background` goes into the report."""

    contract: Contract | ProductBook
    market: Market
    engine: Engine | None
    fit: Calibration | LocalVolFit | None
    background: Report


def subject_of(job: Job, policies: Path | None = None) -> Subject:
    """The book in `policies`, or else the job's book or contract; and its market and engine."""
    with naming(job.files[0]):
        if policies is None and (job.contract is None) == (job.policy_file is None):
            raise InputError(
                "give one thing to value: a [contract], or a book as `file` under [policy_file] "
                "or with --policies FILE."
            )
        market, fit, background = fitted(job)
    source = policies or job.policy_file
    if source is None:
        assert job.contract is not None
        background["assumed"] = assumed(job.contract, float(market.dividend_yield))
        return Subject(job.contract, market, job.engine, fit, background)
    held = book_in(job, source, market)
    if left_out := len({bad.row for bad in held.skipped}):
        background["notes"].append(f"Bad rows of {source} that are left out: {left_out:,}.")
    return Subject(held, market, job.settings["portfolio"]["engine"], fit, background)


def book_in(job: Job, source: Path, market: Market) -> ProductBook:
    """A book of either kind, with the job's assumptions and its funds on the market's indices."""
    with working("Reading the book"), options_under("policy_file"):
        book = read_policies(source, **job.settings["policy_file"])
    with naming(f"{source} with {job.files[0]}"):
        return cast(ProductBook, as_held(book, market, job.settings["portfolio"]["assumptions"]))
