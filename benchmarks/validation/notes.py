"""The sections that compute nothing."""

from collections.abc import Iterator

from benchmarks.validation.blocks import prose, table

#: What is checked, what the test last measured, and the test files.
CHECKS = [
    (
        "2,000 random Heston options, one day to 50 years",
        "Within 1e-9 of spot of QuantLib, or of adaptive quadrature where its fixed rule is off",
        "test_fourier",
    ),
    (
        "Every derivative of four 15-year Heston puts, three with variance at zero",
        "Simulation within 4 standard errors plus 1%; at 500,000 paths those of ∂/∂v0 and ∂/∂θ "
        "are under 2%",
        "test_monte_carlo",
    ),
    (
        "Grzelak and Oosterlee's approximation, as in QuantLib's tests",
        "Within 3e-5 of volatility",
        "test_hybrid_transform",
    ),
    (
        "Schöbel-Zhu, Bates and piecewise Heston tables",
        "To the printed digits, but for 0.001 on one three-decimal table",
        "test_equity_references",
    ),
    (
        "Bates fitted to the DAX surface",
        "A sum of squares of 38.83, as QuantLib reaches",
        "test_equity_references",
    ),
    (
        "Schöbel-Zhu-Hull-White puts; annuity options",
        "Within 1e-11 of spot; within 3e-9 of the value",
        "test_equity_references test_income",
    ),
    (
        "Hull-White and G2++ swaptions against QuantLib",
        "Within 4e-9 and 2e-12 of notional",
        "test_rate_instruments",
    ),
    (
        "Hull-White fitted to QuantLib's swaption test",
        "A volatility of 0.5802% where it has 0.5799%; we have no calendars or day counts",
        "test_rate_instruments",
    ),
    (
        "Year-on-year swaps and caps against Mercurio's (2005) formulas",
        "Within 1e-9 of the value",
        "test_inflation",
    ),
    (
        "A yearly 10% GMWB's fee, from the holder's side and the insurer's",
        "92.44 and 92.41 basis points",
        "test_withdrawals",
    ),
    (
        "A GMWB under Heston-Hull-White",
        "The PDE and simulation agree on value and Greeks; the PDE converges with order 1.85",
        "test_pde",
    ),
]


def unmatched() -> Iterator[str]:
    yield prose("""**Deelstra and Rayée (2013)** do not give their July 2007 curves or rate
        parameters, so their Tables 2 to 5 cannot be matched. Their smiles and correlations are
        given, and [our local volatility reprices them](reference/real-data.md#local-volatility).
        `test_income` holds our GMIB to their payoff formula.""")
    yield prose("""**Van Haastrecht (2011)** is a set of slides, with formulas sketched and inputs
        missing, so none of its prices can be matched. His control variate's gains are
        [beside ours](engines.md#monte-carlo), on inputs of our choosing. The closed-form annuity
        option is checked against simulation in `test_income`.""")


def tests() -> Iterator[str]:
    yield prose("""These results are recorded from runs of the tests, and **not recomputed** with
        this page; a test may allow more than it measured. `make test` runs all but the slowest to
        compile, and `make test-all` runs those too. Simulated figures are allowed four standard
        errors.""")
    yield table(
        "Check | Result | Test",
        (
            (check, result, ", ".join(f"`{name}`" for name in files.split()))
            for check, result, files in CHECKS
        ),
    )


def files() -> Iterator[str]:
    yield prose("""[Checks on real data](reference/real-data.md) has EIOPA's curves, Cboe's chains,
        local volatility on the CAC 40, UK mortality beside `arch`, the South African pensioner
        table, and a hedge of the S&P 500.""")
