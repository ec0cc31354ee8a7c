"""A cheap book of several chunks. As a script, it is the run that tests kill or shard."""

import functools
import sys

import jax
import numpy as np

import vajax as vx
from vajax.portfolio.valuer import BLOCK, BLOCKS_IN_CHUNK, Valuer

MARKET = vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.BlackScholes(0.2))
ENGINE = vx.MonteCarlo(64, key=7)
JOB = """
[market]
spot = 100.0
curve = { flat = 0.04 }
equity = { model = "black-scholes", sigma = 0.2 }
[engine]
paths = 64
seed = 7
"""
CHUNKS = 5


def of_size(count):
    random, zeros = np.random.default_rng(0), np.zeros(count)
    texts = {"product": "gmab", "living_benefit": "gmab", "sex": "", "base": "premium"}
    unused = "roll_up charges renewal withdrawal_rate deferral balance annuity_rate duration"
    return vx.Book(
        id=np.arange(count).astype(str),
        row=np.arange(count) + 2,
        count=random.uniform(1, 3, count),
        age=random.integers(40, 70, count).astype(float),
        term=random.integers(1, 7, count) / 12,
        account=random.uniform(80, 120, count),
        guarantee=zeros + 100,
        death_benefit=zeros > 0,
        fee=zeros + 0.01,
        fund_shares=np.ones((count, 1)),
        fund_fees=zeros[:, None],
        **{name: np.full(count, text) for name, text in texts.items()},
        **dict.fromkeys([*unused.split(), "annuity_interest"], zeros),
    )


@functools.cache
def book():
    """Its last chunk is nearly empty."""
    return of_size((CHUNKS - 1) * BLOCK * BLOCKS_IN_CHUNK + 3)


def valued(**options):
    return vx.value_portfolio(book(), MARKET, ENGINE, **options)


def figures(result):
    """Every number of a result."""
    tables = (result.totals, result.key_rates, result.cash_flows)
    columns = [x for x in result.policies.values() if x.dtype.kind == "f"]
    arrays = [*columns, *(table.columns for table in tables), result.losses.values]
    return np.concatenate([np.ravel(x) for x in arrays])


if __name__ == "__main__":
    if sys.argv[1] == "stall":
        done = []

        def stall(count):
            done.append(count)
            if len(done) == 2:
                print("stalled", flush=True)
                sys.stdin.read()

        valued(checkpoint=sys.argv[2], progress=stall)
    else:
        used, run = set(), Valuer.run
        Valuer.run = lambda self, n, device: used.add(device) or run(self, n, device)
        np.save(sys.argv[2], figures(valued()))
        print(len(used), "of", jax.device_count())
