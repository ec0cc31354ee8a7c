"""A book in a built-in layout as products, keeping the derivatives of its assumptions."""

from typing import Any

import jax

from vajax.checks.errors import InputError
from vajax.kernels.tracing import frozen, is_eager, known, replace
from vajax.models.market import Market
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.inputs import as_products
from vajax.portfolio.product_book import ProductBook


def with_assumptions(book: Book, market: Market, given: Assumptions | None) -> ProductBook:
    """Rows are checked and grouped on known values, and then get the traced ones back."""
    if given is None or is_eager(jax.tree.leaves(given)):
        return as_products(book, market, given)
    if any(known(x) is None for x in jax.tree.leaves(given)):
        raise InputError(
            "A book's Assumptions go under grad, but not jit or vmap: call it directly."
        )
    is_fair = (book.living_benefit == "gmib") & (book.annuity_rate <= 0)
    if is_fair.any() and not is_eager((given.mortality, given.male, given.female)):
        raise InputError(
            f"Row {book.row[is_fair][0]}'s GMIB takes its rate from the mortality, and the "
            "derivative would miss that: give its annuity_rate."
        )
    products = as_products(book, market, frozen(given))
    groups = {}
    for name, group in products.groups.items():
        policy: Any = group.policy
        sex = str(book.sex[products.group == name][0])
        life = replace(policy.life, mortality=given.mortality_of(sex))
        funds = policy.fund.funds if given.funds is None else given.funds
        fund = replace(policy.fund, funds=funds, tracking_error=given.tracking_error)
        policy = replace(policy, life=life, fund=fund, behaviour=given.behaviour)
        groups[name] = replace(group, policy=policy)
    return replace(products, groups=groups)
