import jax
import numpy as np
import pytest
from helpers import approx, black_scholes
from hypothesis import given
from hypothesis import strategies as st

import vajax as vx


@given(st.floats(0.01, 1.5), st.floats(1 / 365, 20), st.floats(-20, 20))
def test_round_trip_far_into_the_wings(vol, term, deviations):
    market = black_scholes(vol, dividend_yield=0.01)
    strike = market.forward(term) * np.exp(deviations * vol * np.sqrt(term))
    option = (vx.Call if deviations > 0 else vx.Put)(strike, term)
    assert vx.implied_vol(option, market, vx.price(option, market).value) == approx(vol)


@pytest.mark.parametrize("strike", [70.0, 100.0, 130.0])
@pytest.mark.parametrize("kind", [vx.Put, vx.Call])
def test_derivatives_follow_from_the_greeks(kind, strike):
    option, market = kind(strike, 2.0), black_scholes(rate=0.0)
    greeks = vx.greeks(option, market)
    in_market, in_price = jax.grad(vx.implied_vol, (1, 2))(option, market, greeks.value)
    assert in_price == approx(1 / greeks.vega)
    assert in_market.spot == approx(-greeks.delta / greeks.vega)


def test_prices_out_of_bounds():
    put, market = vx.Put(120.0, 1.0), black_scholes(rate=0.0)
    assert vx.implied_vol(put, market, 20.0) == 0
    for price in (19.0, 121.0):
        with pytest.raises(vx.InputError, match=f"price = {price:g} .* from 20 to below 120"):
            vx.implied_vol(put, market, price)
    assert np.isnan(jax.jit(vx.implied_vol)(put, market, 19.0))
