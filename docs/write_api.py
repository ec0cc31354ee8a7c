"""Write api.md from the package's own signatures and docstrings: `python docs/write_api.py`."""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import vajax as vx

PAGE = Path(__file__).with_name("api.md")
GROUPS = {
    "valuation": "Verbs",
    "models": "Markets",
    "mortality": "Mortality",
    "contracts": "Contracts",
    "engines": "Engines and results",
    "calibration": "Calibration",
    "scenarios": "Scenarios",
    "hedging": "Hedging",
    "portfolio": "Portfolios",
    "reserves": "Reserves",
    "month_end": "Month end",
    "io": "Files",
    "plot": "Plots",
    "results": "Tables and errors",
    "checks": "Tables and errors",
}
#: Classes that verbs make, and the attributes that are kept for good. "*" is every field.
RESULTS = {
    "Backtest": "* summary attribution pnl running_pnl holdings liability method_error "
    "with_strategies",
    "BadRows": "",
    "Book": "* take",
    "BookValuation": "*",
    "Calibration": "* status at_bounds",
    "CashFlows": "*",
    "Consistency": "passed failures level",
    "FairFee": "*",
    "Greeks": "*",
    "LocalVolFit": "*",
    "Losses": "* mean value_at_risk cte",
    "Paths": "times index discount volatility_state rate_factors others",
    "Reserve": "* cte best_efforts adjusted",
    "Scenarios": "* blocks indices",
    "Solution": "*",
    "Table": "names rows",
    "Valuation": "*",
    "VolSurface": "* rmse vol forward",
    "WealthRatios": "* missed",
}
#: The methods that are kept for good, of classes that users make. Subclasses have them too.
METHODS = {
    "ARARCH": "forecast mortality_at_risk",
    "Assumptions": "policy",
    "BenefitBase": "start value roll step_up credit after_withdrawal",
    "CIRPlusPlus": "shift sample_factor conditional_survival",
    "Equity": "cumulant calibration_bounds initial_state step diffusion state_nodes vega",
    "IndexedAnnuity": "interim_value",
    "Lapses": "multiplier",
    "LeeCarter": "forecast mortality_at_risk",
    "Life": "survival sample_survival",
    "LocalVol": "vol",
    "Market": "forward with_curve",
    "Mortality": "survival cohort_survival sample_survival",
    "MortalityHistory": "ages years",
    "PiecewiseBlackScholes": "from_implied_vols",
    "Rider": "start value roll step_up credit after_withdrawal on_death renewal at_maturity",
    "TimeSeries": "joined",
    "YieldCurve": "flat from_zero_rates from_par_yields smith_wilson discount zero_rate "
    "forward_rate",
}
INTRODUCTION = """# API reference

This is the public interface, under `import vajax as vx`, with what the manual says of each verb's
result. A class's arguments are also its attributes. A class shown without arguments comes from a
verb. Any other attribute, and anything imported from a submodule, may change. `help(vx.name)` gives
the whole docstring, with units and dynamics. `python docs/write_api.py` writes this page.
"""


def _default(value: Any) -> str:
    shown = repr(value).replace("'", '"')
    return "" if value is inspect.Parameter.empty else f"={shown if len(shown) < 16 else '...'}"


def _arguments(thing: Any) -> Iterator[str]:
    starred = False
    for name, given in inspect.signature(thing).parameters.items():
        if given.kind is given.KEYWORD_ONLY and not starred:
            starred = True
            yield "*"
        if not name.startswith("_") and name != "self":
            yield name + _default(given.default).replace("<factory>", "...")


def call(name: str, thing: Any) -> str:
    return f"`{name}({', '.join(_arguments(thing))})`"


def _members(name: str, kind: Any) -> Iterator[str]:
    names = (RESULTS | METHODS).get(name, "").split()
    fields = [x.name for x in dataclasses.fields(kind) if x.name[0] != "_"] if names else []
    for member in (x for given in names for x in (fields if given == "*" else [given])):
        is_method = member not in fields and inspect.isroutine(found := getattr(kind, member))
        yield call(member, found) if is_method and callable(found) else f"`{member}`"


def _row(name: str, thing: Any) -> str:
    if name.rpartition(".")[2] != thing.__name__:
        return f"| `{name}` | Another name for `{thing.__name__}`. |"
    is_made_by_users = name not in RESULTS and name != "InputError"
    summary = inspect.cleandoc(thing.__doc__).split("\n\n")[0].replace("\n", " ")
    if members := ", ".join(_members(name, thing)):
        summary += f" Has {members}."
    shown = call(name, thing) if is_made_by_users else f"`{name}`"
    return f"| {shown} | {summary.replace('|', '&#124;')} |"


def grouped() -> dict[str, dict[str, Any]]:
    """Every public name with its object, under each group's heading."""
    things = {name: getattr(vx, name) for name in vx.__all__ if name != "plot"}
    things |= {f"plot.{name}": getattr(vx.plot, name) for name in vx.plot.__all__}
    groups: dict[str, dict[str, Any]] = {heading: {} for heading in GROUPS.values()}
    for name, thing in sorted(things.items(), key=lambda item: (item[1].__module__, item[0])):
        groups[GROUPS[thing.__module__.split(".")[1]]][name] = thing
    return groups


def text() -> str:
    lines = [INTRODUCTION]
    for group, things in grouped().items():
        lines += [f"## {group}\n", "| Name | Is |", "|---|---|"]
        lines += [*(_row(name, thing) for name, thing in things.items()), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(text(), "utf-8")
