"""The valuations that explain a change."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import Policy
from vajax.contracts.annuities.many import Policies
from vajax.contracts.contract import Contract
from vajax.engines.engine import Engine
from vajax.models.market import Market
from vajax.month_end.causes import Inputs, Line, gaps
from vajax.month_end.integrals import attributed, integrals
from vajax.month_end.matching import Pair
from vajax.month_end.paired import Batches
from vajax.month_end.rows import as_group, as_policy, single
from vajax.portfolio.product_book import ProductBook


@dataclasses.dataclass
class Walk:
    """Valuations one after another, in shapes that share their compiled code."""

    engine: Engine
    subject: Policy | ProductBook
    pairs: list[Pair]
    examples: list[Inputs]
    #: Where it stands: the inputs, and the batches, the contract's price and the value there.
    place: Any = None
    batches: Any = None
    priced: Any = None
    value: Any = 0.0

    def to(self, inputs: Inputs, counts: list[np.ndarray]) -> np.ndarray:
        """The change in value on moving there."""
        place = inputs, () if isinstance(self.subject, Policy) else counts
        if gaps(self.place, place) != {}:
            given = self._contract(inputs, counts)
            self.place, self.batches = place, Batches.of(self.engine, *given)
            self.priced = np.asarray(self.batches.values(*given))
        earlier, self.value = self.value, self._scale(counts) * self.priced
        return self.value - earlier

    def along(self, line: Line, counts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each cause's integral on moving along the line, and what they leave of the change."""
        self._require_gradient(line.start, line.at(np.ones(len(line.moves))), counts=counts)
        start, ones = self.batches, np.ones(len(line.moves))
        change = self.to(line.at(ones) if line.jumps else line.end, counts)
        effects = self._scale(counts) * integrals(
            start, self.batches, lambda x: self._contract(line.at(x), counts), len(ones)
        )
        return attributed(change, effects, start)

    def _require_gradient(self, *ends: Inputs, counts: list[np.ndarray]) -> None:
        reasons = [self._contract(x, counts)[0].why_not_differentiable() for x in ends]
        if any(x.fund is not None and x.fund.jump_dates for x in ends[0].policies):
            reasons.append("A gradient would miss a part of the jump in this step credit.")
        if getattr(self.engine, "uncorrelated_control", False):
            reasons.append("The gradient is not taken with `uncorrelated_control`.")
        for reason in filter(None, reasons):
            raise InputError(f"{reason} Or explain the change in steps, with order=[].")

    def _scale(self, counts: list[np.ndarray]) -> float:
        return float(counts[0][0]) if isinstance(self.subject, Policy) else 1.0

    def _contract(self, inputs: Inputs, counts: list[np.ndarray]) -> tuple[Contract, Market]:
        market = single(inputs.market)
        if isinstance(self.subject, Policy):
            return as_policy(inputs.policies[0]), market
        by_row = {
            path
            for example in self.examples
            for path, x in jax.tree.leaves_with_path(example.policies)
            if eqx.is_array(x) and len(x) > 1
        }

        def widened(path: Any, x: Any) -> Any:
            is_narrow = path in by_row and len(x) == 1
            return x.repeat(len(counts[path[0].idx]), axis=0) if is_narrow else x

        policies, groups = jax.tree.map_with_path(widened, inputs.policies), {}
        for i, (pair, policy, count) in enumerate(zip(self.pairs, policies, counts, strict=True)):
            left = int(np.ceil(np.max(policy.term - policy.duration) - 1e-9))
            groups[str(i)] = as_group(
                policy, count, max(self.subject.groups[pair.group].years, left)
            )
        return Policies(groups), market
