"""QuantLib objects for the benchmarks' markets."""

from typing import Any

import QuantLib as ql

TODAY = ql.Date(5, 7, 2002)
DAY_COUNT = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def flat_curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def heston_process(parameters: dict[str, float], curve: Any, spot: float = 100.0) -> Any:
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonProcess(curve, flat_curve(0.0), quote, *parameters.values())


def put(strike: float, days: int, engine: Any) -> Any:
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))
    option.setPricingEngine(engine)
    return option


def fresh_value(option: Any) -> float:
    """The price, with QuantLib's cached result thrown away first."""
    option.recalculate()
    return option.NPV()
