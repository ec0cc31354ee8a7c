"""A value in independent batches of paths, which are the same paths whatever is valued.

So the scatter of any difference, or of any sum of derivatives, gives that figure's own error.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from vajax.checks.arguments import require_type
from vajax.checks.errors import InputError
from vajax.checks.notices import warn
from vajax.checks.refusals import require_known
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.many import Policies, as_contract
from vajax.contracts.contract import Contract
from vajax.contracts.options.european import European
from vajax.engines.controls import regression_weights
from vajax.engines.engine import Engine
from vajax.engines.estimators import price_block
from vajax.engines.fourier import Fourier
from vajax.engines.monte_carlo import MonteCarlo
from vajax.kernels.blocks.summing import sum_blocks
from vajax.kernels.blocks.work import Span, Work
from vajax.kernels.compiling import jit
from vajax.kernels.tracing import replace
from vajax.models.market import Market, require_market
from vajax.numerics.moments import Moments
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.inputs import PATHS, as_products
from vajax.portfolio.product_book import ProductBook
from vajax.portfolio.simulated import planned
from vajax.portfolio.totals import total_by_fold
from vajax.results.records import described
from vajax.valuation.cautions import in_approximation, warn_of_slips
from vajax.valuation.error_bars import doubts
from vajax.valuation.tolerance import settled
from vajax.valuation.verbs import choose_engine

#: A standard error from so many is itself good to about 13%.
_BATCHES = 32
Held = Contract | ProductBook


def as_held(given: Held | Book, market: Market, assumptions: Assumptions | None) -> Held:
    """A contract, or a book with its assumptions written into its policies."""
    require_type("assumptions", assumptions, Assumptions | None, "Assumptions(Makeham())")
    if isinstance(given, Book):
        return as_products(given, market, assumptions)
    if assumptions is not None and described(assumptions) != described(Assumptions()):
        raise InputError(
            "Only a book in a built-in layout takes Assumptions, or [portfolio] in a job: give "
            "each policy or product its own life, behaviour and fund."
        )
    return given


def checked(
    verb: str, given: Any, market: Market, engine: Engine | None, assumptions: Assumptions | None
) -> tuple[Held, Engine]:
    """What a month-end verb values, and the one engine for all its runs."""
    require_market(market)
    require_type("contract", given, Policy | European | Book | ProductBook, "a policy or a book")
    require_known(verb, given, market, engine)
    held = as_held(given, market, assumptions)
    contract = as_contract(held)
    if contract.shape:
        raise InputError(f"contract is an array of shape {contract.shape}: give one at a time.")
    if engine is None and isinstance(held, ProductBook):
        engine = MonteCarlo(PATHS)
    engine = settled(choose_engine(contract, market, engine), contract, market)[0]
    warn_of_slips(contract, market)
    warn(*in_approximation(getattr(engine, "approximation", None), market))
    if isinstance(engine, MonteCarlo):
        warn(*doubts(contract, market, np.ones(()), engine.paths))  # type: ignore[arg-type]
    return held, engine


class Batches(NamedTuple):
    """An engine's paths. One that does not simulate has a single batch, and no error.

    A book's batches are the folds of `value_portfolio`, so the two agree.
    """

    engine: Engine
    spans: tuple[Span, ...] = (Span(0, 1),)
    #: Of the value's parts and the controls, as `price` fits them.
    weights: Any = None

    @classmethod
    def of(cls, engine: Engine, held: Held, market: Market, for_grad: bool = False) -> "Batches":
        contract = as_contract(held)
        choose_engine(contract, market, engine)
        if not isinstance(engine, MonteCarlo):
            return cls(engine)
        if isinstance(contract, Policies) and not for_grad:
            sizes = planned(engine, contract, market)[1].sizes.tolist()
            return cls(engine, tuple(Span(0, size) for size in sizes if size))
        job, (spans, *_), pilot = engine.plan(contract, market)
        if len(spans) == 1:
            blocks = spans[0].size
            edges = np.unique(blocks * np.arange(_BATCHES + 1) // _BATCHES).tolist()
            spans = tuple(Span(first, end - first) for first, end in itertools.pairwise(edges))
        (trial,) = sum_blocks(Work(price_block, *pilot), job)
        return cls(engine, spans, _weights(trial, len(contract.part_names)))

    def values(self, held: Held, market: Market, only: int | None = None) -> Any:
        """Of each batch, or of one. A book's are differentiable only if made `for_grad`."""
        contract, engine = as_contract(held), self.engine
        if not isinstance(engine, MonteCarlo):
            return engine.price(contract, market).value[None]
        if isinstance(contract, Policies) and self.weights is None:
            return total_by_fold(contract, market, engine, {})[0]
        job, (_, *block), _ = engine.plan(contract, market)
        spans = self.spans if only is None else (self.spans[only],)
        (sample,) = sum_blocks(Work(price_block, spans, *block), job)
        values = sample.mean @ self.weights
        if not engine.uncorrelated_control:
            return values
        exact = Fourier().price(contract, replace(market, correlation=None)).value
        return values - self.weights[-1] * exact

    @property
    def shares(self) -> np.ndarray:
        sizes = np.array([span.size for span in self.spans])
        return sizes / sizes.sum()

    def estimate(self, figures: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mean of figures [..., batches], and its standard error."""
        figures = np.asarray(figures)
        if not np.isfinite(figures).all():
            engine = self.engine
            raise InputError(f"The {engine.name} engine gave no finite value: {engine.failure}.")
        mean = figures @ self.shares
        squares = (figures - mean[..., None]) ** 2 @ self.shares
        return mean, np.sqrt(squares / max(len(self.spans) - 1, 1))


@jit
def _weights(pilot: Moments, parts: int) -> Array:
    return regression_weights(pilot.at(0), parts).sum(axis=-2)
