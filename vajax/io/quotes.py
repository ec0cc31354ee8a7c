"""`read_vol_quotes`: implied volatilities from a file."""

from vajax.io.layout import Column
from vajax.io.table import parse_table
from vajax.io.text import FilePath, naming, read_text
from vajax.models.quotes import VolQuotes
from vajax.numerics.checks import as_floats, ranges

_RANGES = ranges(VolQuotes)
_FIELDS = {
    Column(
        ("term", "expiry", "maturity", "tenor", "time", "years", "t"), _RANGES["terms"]
    ): "terms",
    Column(("strike", "strike price", "k"), _RANGES["strikes"]): "strikes",
    Column(
        ("vol", "volatility", "implied vol", "implied volatility", "iv"), _RANGES["vols"]
    ): "vols",
    Column(("forward", "forward price", "fwd"), _RANGES["forwards"], required=False): "forwards",
}


def read_vol_quotes(
    path: FilePath, *, unit: str | None = None, decimal: str | None = None
) -> VolQuotes:
    """Quotes from a CSV file with a row for each: term in years, strike, vol and perhaps forward.

    They keep the file's order. `unit` ("percent", say) and `decimal` ("." or ",") are needed only
    when an error asks for them.
    """
    with naming(path):
        table = parse_table(read_text(path), tuple(_FIELDS), str(path), unit, decimal)
        return VolQuotes(**{_FIELDS[c]: as_floats(values) for c, values in table.columns.items()})
