"""Differentiable pricing and calibration of variable-annuity guarantees.

Importing the package turns on JAX's float64, unless JAX_ENABLE_X64 is set in the environment.
"""

import os
import sys

# Python runs this file before the `vajax` command's own code, and the rest of it takes seconds. So
# that command, and no other program, gets its help or a mistyped option answered first.
if any(
    os.path.basename(program) in ("vajax", "vajax.exe")
    for program in (sys.orig_argv[-len(sys.argv) :] if sys.argv[:1] == ["-m"] else sys.argv)[:1]
):
    from vajax.cli import exit_unless_there_is_work

    exit_unless_there_is_work()

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

# First, so that it reads the source before the rest of the library is imported.
from vajax.kernels import origin as _origin

# isort: split
from vajax import plot
from vajax.calibration.markets.fit import Calibration, calibrate
from vajax.calibration.markets.history import estimate_correlation
from vajax.calibration.markets.inflation import InflationQuotes
from vajax.calibration.mortality.ar_arch import fit_ar_arch
from vajax.calibration.mortality.lee_carter import fit_lee_carter
from vajax.calibration.smiles.fit import fit_surface
from vajax.calibration.smiles.local_vol import LocalVolFit, fit_local_vol
from vajax.checks.errors import InputError
from vajax.contracts.annuities.annuity import VariableAnnuity
from vajax.contracts.annuities.annuity_option import GuaranteedAnnuityOption
from vajax.contracts.annuities.base_contract import BaseCharges, Expenses, SalesCharge
from vajax.contracts.annuities.behaviour import DynamicLapses, Lapses, LapseTable, Optimal
from vajax.contracts.annuities.funding_ratio import FundingRatioPut
from vajax.contracts.annuities.market_risk_benefit import MarketRiskBenefit
from vajax.contracts.annuities.premiums import RecurringPremium
from vajax.contracts.annuities.withdrawing import PartialWithdrawals, StartingAges
from vajax.contracts.funds.allocation import Allocation
from vajax.contracts.funds.fund import Fund
from vajax.contracts.funds.volatility_target import VolatilityTarget
from vajax.contracts.indexed.annuity import IndexedAnnuity
from vajax.contracts.indexed.crediting import MonthlySum, PointToPoint
from vajax.contracts.indexed.interim import InterimValue
from vajax.contracts.inflation.instruments import InflationCap, InflationFloor, InflationSwap
from vajax.contracts.inflation.lpi import LPIAnnuity
from vajax.contracts.options.european import Call, Put
from vajax.contracts.options.forward_start import ForwardStartCall, ForwardStartPut
from vajax.contracts.options.path_payoff import PathPayoff
from vajax.contracts.options.rate_instruments import Bond, Cap, Floor, Swaption
from vajax.contracts.riders.barriers import DownAndIn, DownAndOut
from vajax.contracts.riders.base_rules import Bonus, DollarForDollar, PlusCredits
from vajax.contracts.riders.bases import BenefitBase, Greatest, Premium, Ratchet, RollUp
from vajax.contracts.riders.capped_withdrawals import CappedGMWB
from vajax.contracts.riders.income import GMIB, Exercise
from vajax.contracts.riders.lifetime import GLWB
from vajax.contracts.riders.rider import GMAB, GMDB, Rider
from vajax.contracts.riders.withdrawals import GMWB
from vajax.contracts.steps import exceeds
from vajax.engines.closed_form import ClosedForm
from vajax.engines.cos import COS
from vajax.engines.fourier import Fourier
from vajax.engines.moment_matching import MomentMatching
from vajax.engines.monte_carlo import MonteCarlo
from vajax.engines.pde.engine import PDE
from vajax.engines.results import FairFee, Greeks, Solution, Valuation
from vajax.hedging.backtester import backtest
from vajax.hedging.history import MarketHistory
from vajax.hedging.instruments import Costs, Instruments
from vajax.hedging.optimiser import optimise_hedge
from vajax.hedging.results import Backtest
from vajax.hedging.trading import Strategy
from vajax.io.books.fund_map import read_fund_map
from vajax.io.books.policies import read_policies
from vajax.io.books.portfolio_writer import write_portfolio
from vajax.io.jobs.job import read_job
from vajax.io.jobs.plugins import register
from vajax.io.jobs.saved_market import load_market, save_market
from vajax.io.lives.improvement import read_improvement
from vajax.io.lives.mortality import read_mortality
from vajax.io.lives.mortality_history import read_mortality_history
from vajax.io.markets.curves import read_curve
from vajax.io.markets.history import read_history
from vajax.io.markets.quotes import read_vol_history, read_vol_quotes
from vajax.io.markets.swaptions import read_swaption_quotes
from vajax.io.scenarios.reader import read_scenarios
from vajax.io.scenarios.writer import write_scenarios
from vajax.models.correlation import Correlation
from vajax.models.curves.curve import YieldCurve
from vajax.models.equity.base import Equity, EquityStep
from vajax.models.equity.black_scholes import BlackScholes, PiecewiseBlackScholes
from vajax.models.equity.heston import Heston, PiecewiseHeston
from vajax.models.equity.jumps import WithJumps
from vajax.models.equity.local_vol import LocalVol
from vajax.models.equity.schobel_zhu import SchobelZhu
from vajax.models.foreign import JarrowYildirim, MeanRevertingInflation
from vajax.models.indices import Indices
from vajax.models.market import Market
from vajax.models.quotes.series import TimeSeries
from vajax.models.quotes.vol_surface import VolSurface
from vajax.models.quotes.volatilities import SwaptionQuotes, VolQuotes
from vajax.models.rates.gaussian import G2PlusPlus, HullWhite
from vajax.models.simulation.paths import Paths
from vajax.models.simulation.premia import RiskPremia
from vajax.month_end.ageing import roll_forward
from vajax.month_end.explain import explain
from vajax.month_end.market_risk_benefits import lock_fee_ratio
from vajax.month_end.risk import risk
from vajax.month_end.stress import stress
from vajax.month_end.stress_shocks import Stress
from vajax.mortality.ar_arch import ARARCH
from vajax.mortality.base import Mortality
from vajax.mortality.cir import CIRPlusPlus
from vajax.mortality.extended import Extended
from vajax.mortality.history import MortalityHistory
from vajax.mortality.improved import Improved
from vajax.mortality.joint import JointLife
from vajax.mortality.lee_carter import LeeCarter
from vajax.mortality.life import Life
from vajax.mortality.loaded import Loaded
from vajax.mortality.makeham import Makeham
from vajax.mortality.scale import ImprovementScale
from vajax.mortality.table import LifeTable
from vajax.plot.report import write_report
from vajax.portfolio.assumptions import Assumptions
from vajax.portfolio.book import Book
from vajax.portfolio.results import BookValuation
from vajax.portfolio.runner import value_portfolio
from vajax.portfolio.screening import BadRows
from vajax.reserves.hedge import Hedge
from vajax.reserves.reserve import reserve
from vajax.reserves.result import Reserve
from vajax.results.records import VERSION as _VERSION
from vajax.results.table import Table
from vajax.results.tails import Losses
from vajax.scenarios.academy import AcademyEquity
from vajax.scenarios.consistency import Consistency, check_scenarios
from vajax.scenarios.generator import PriceIndex, generate_scenarios
from vajax.scenarios.sets import Scenarios
from vajax.scenarios.valuing import losses, price_on
from vajax.scenarios.wealth import WealthRatios, wealth_ratios
from vajax.valuation.cash_flows import CashFlows, cash_flows
from vajax.valuation.fee import fair_fee
from vajax.valuation.implied import implied_vol
from vajax.valuation.ledger import ledger
from vajax.valuation.solving import solve
from vajax.valuation.verbs import greeks, price

_origin.note_import_finished()

__version__ = _VERSION
GMMB = GMAB

__all__ = [
    "ARARCH",
    "COS",
    "GLWB",
    "GMAB",
    "GMDB",
    "GMIB",
    "GMMB",
    "GMWB",
    "PDE",
    "AcademyEquity",
    "Allocation",
    "Assumptions",
    "Backtest",
    "BadRows",
    "BaseCharges",
    "BenefitBase",
    "BlackScholes",
    "Bond",
    "Bonus",
    "Book",
    "BookValuation",
    "CIRPlusPlus",
    "Calibration",
    "Call",
    "Cap",
    "CappedGMWB",
    "CashFlows",
    "ClosedForm",
    "Consistency",
    "Correlation",
    "Costs",
    "DollarForDollar",
    "DownAndIn",
    "DownAndOut",
    "DynamicLapses",
    "Equity",
    "EquityStep",
    "Exercise",
    "Expenses",
    "Extended",
    "FairFee",
    "Floor",
    "ForwardStartCall",
    "ForwardStartPut",
    "Fourier",
    "Fund",
    "FundingRatioPut",
    "G2PlusPlus",
    "Greatest",
    "Greeks",
    "GuaranteedAnnuityOption",
    "Hedge",
    "Heston",
    "HullWhite",
    "Improved",
    "ImprovementScale",
    "IndexedAnnuity",
    "Indices",
    "InflationCap",
    "InflationFloor",
    "InflationQuotes",
    "InflationSwap",
    "InputError",
    "Instruments",
    "InterimValue",
    "JarrowYildirim",
    "JointLife",
    "LPIAnnuity",
    "LapseTable",
    "Lapses",
    "LeeCarter",
    "Life",
    "LifeTable",
    "Loaded",
    "LocalVol",
    "LocalVolFit",
    "Losses",
    "Makeham",
    "Market",
    "MarketHistory",
    "MarketRiskBenefit",
    "MeanRevertingInflation",
    "MomentMatching",
    "MonteCarlo",
    "MonthlySum",
    "Mortality",
    "MortalityHistory",
    "Optimal",
    "PartialWithdrawals",
    "PathPayoff",
    "Paths",
    "PiecewiseBlackScholes",
    "PiecewiseHeston",
    "PlusCredits",
    "PointToPoint",
    "Premium",
    "PriceIndex",
    "Put",
    "Ratchet",
    "RecurringPremium",
    "Reserve",
    "Rider",
    "RiskPremia",
    "RollUp",
    "SalesCharge",
    "Scenarios",
    "SchobelZhu",
    "Solution",
    "StartingAges",
    "Strategy",
    "Stress",
    "Swaption",
    "SwaptionQuotes",
    "Table",
    "TimeSeries",
    "Valuation",
    "VariableAnnuity",
    "VolQuotes",
    "VolSurface",
    "VolatilityTarget",
    "WealthRatios",
    "WithJumps",
    "YieldCurve",
    "backtest",
    "calibrate",
    "cash_flows",
    "check_scenarios",
    "estimate_correlation",
    "exceeds",
    "explain",
    "fair_fee",
    "fit_ar_arch",
    "fit_lee_carter",
    "fit_local_vol",
    "fit_surface",
    "generate_scenarios",
    "greeks",
    "implied_vol",
    "ledger",
    "load_market",
    "lock_fee_ratio",
    "losses",
    "optimise_hedge",
    "plot",
    "price",
    "price_on",
    "read_curve",
    "read_fund_map",
    "read_history",
    "read_improvement",
    "read_job",
    "read_mortality",
    "read_mortality_history",
    "read_policies",
    "read_scenarios",
    "read_swaption_quotes",
    "read_vol_history",
    "read_vol_quotes",
    "register",
    "reserve",
    "risk",
    "roll_forward",
    "save_market",
    "solve",
    "stress",
    "value_portfolio",
    "wealth_ratios",
    "write_portfolio",
    "write_report",
    "write_scenarios",
]


def __dir__() -> list[str]:
    """Completion offers the public interface, and not the layers behind it."""
    return [*__all__, "__version__"]
