"""The measurement of a policy's guarantees under US GAAP (ASU 2018-12)."""

import jax.numpy as jnp
from jax import Array

from vajax.checks.fields import Checked, Quantity, quantity
from vajax.checks.ranges import SHARE, Range

#: The parts of a value from which fees are attributed.
FEES = ("fees", "base_income")


class MarketRiskBenefit(Checked):
    """Makes a policy's value its claims less `fee_ratio` of its fees, as US GAAP does.

    The fees are the parts `fees` and `base_income`. Surrender charges, penalties and expenses are
    left out. `lock_fee_ratio` finds the ratio at issue. `own_credit` is a continuous yearly spread
    on the discounting of claims and fees, and does not change the fund's growth. It acts as the
    insurer's chance of default, so `cash_flows` and `ledger` show it as a fall in `in_force`.
    """

    fee_ratio: Quantity = quantity(SHARE)
    own_credit: Quantity = quantity(Range(0, 0.5, "a yearly spread", decimal=True), default=0.0)

    def attributed(self, income: dict[str, Array]) -> dict[str, Array]:
        return {name: x * (self.fee_ratio if name in FEES else 0) for name, x in income.items()}

    def discount(self, years: Array) -> Array:
        return jnp.exp(-self.own_credit * years)
