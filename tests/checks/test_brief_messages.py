"""An error names a wrong value in a few words, however large it is."""

import contextlib
import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vajax as vx
from vajax.checks.errors import brief

MARKET = vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.BlackScholes(0.2))
FRAME = pd.DataFrame({"name": ["a" * 30] * 50, "age": np.arange(50.0)})
LARGE = {
    "module": MARKET,
    "modules": [MARKET] * 4,
    "frame": FRAME,
    "array": np.linspace(1e6, 2e6, 900).reshape(10, 9, 10),
    "words": ["a" * 20] * 200,
    "dictionary": dict.fromkeys(range(200), "a"),
}
#: Sound arguments by name, so that a call gets as far as the wrong one.
SOUND = {
    "market": MARKET,
    "spot": 100.0,
    "curve": MARKET.curve,
    "equity": MARKET.equity,
    "contract": vx.VariableAnnuity(100.0, 5, riders=vx.GMAB()),
    **{"premium": 100.0, "term": 5, "strike": 100.0, "rate": 0.05, "age": 60},
}


def wrong_calls():
    """Each class with each argument wrong in turn, and each function with each that it requires."""
    for name in vx.__all__:
        thing = getattr(vx, name)
        with contextlib.suppress(TypeError, ValueError):
            arguments = inspect.signature(thing).parameters
            required = {k: SOUND.get(k, 1) for k, x in arguments.items() if x.default is x.empty}
            for wrong in arguments if isinstance(thing, type) else required:
                yield thing, required, wrong


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily")
@pytest.mark.parametrize("kind", LARGE)
def test_no_public_name_prints_a_whole_object(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    messages = {}
    for thing, required, wrong in wrong_calls():
        # Other errors are not this test's business.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            try:
                thing(**required | {wrong: LARGE[kind]})
            except vx.InputError as error:
                messages[f"{thing.__name__}.{wrong}"] = str(error)
    assert len(messages) > 300
    assert {k: x[:200] for k, x in messages.items() if len(x) > 800 or "\n" in x} == {}


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ("male", "'male'"),
        ([1, 2.5], "[1, 2.5]"),
        (MARKET, "Market"),
        ((MARKET, 1), "(Market, 1)"),
        (FRAME, "<DataFrame of shape (50, 2)>"),
        (np.eye(2), "<array of shape (2, 2)>"),
        (list(range(1000)), "[0, 1, 2, ...] (1,000 in all)"),
        ({"book": FRAME}, "{'book': ...}"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_what_is_shown(value, shown):
    assert brief(value) == shown


@given(
    st.recursive(
        st.text(max_size=200) | st.floats() | st.integers() | st.sampled_from([MARKET, FRAME]),
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner),
    )
)
def test_anything_takes_a_part_of_one_line(value):
    assert len(brief(value)) < 130
    assert "\n" not in brief(value)
