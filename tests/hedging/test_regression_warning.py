"""The regression says when its model is one that it fits badly."""

import pytest
from helpers import STICKY, heston

import vajax as vx
from vajax.hedging import limits, regression


def test_a_variance_that_sticks_at_zero_is_warned_of(monkeypatch):
    # The warning comes before the fit, which is dear.
    monkeypatch.setattr(regression, "fit", lambda *given: 1 / 0)
    policy = vx.VariableAnnuity(100.0, 1, riders=vx.GMAB())
    options = {"paths": 2, "method": "regression", "strategies": ["delta"]}
    with pytest.warns(UserWarning, match="time at zero"), pytest.raises(ZeroDivisionError):
        vx.backtest(policy, heston(STICKY), **options)
    assert not list(limits.doubts_of_regression(heston()))
