"""Whatever is typed under any key of a job, the only error is `InputError`."""

import contextlib
import copy
import datetime
import functools
import json
import math
import operator
import re
import shutil
import tomllib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import vajax as vx
from vajax.portfolio.inputs import checked_valuer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXAMPLES = Path(__file__).parents[2] / "examples"
JOBS = {path.stem: tomllib.loads(path.read_text("utf-8")) for path in EXAMPLES.glob("*.toml")}
#: Tables that no example has.
JOBS["hedge"]["hedge"] |= {"premia": {"equity": 0.04}}
JOBS["portfolio"]["policy_file"] = {}
JOBS["scenarios"]["scenario_file"] = {}
#: Tables whose keys are names that the user chooses.
NAMED = {("stresses",), ("stress", "grid")}
NEVER_VALID = [math.nan, datetime.time(12), 10**30, {"zzz": [1]}, [[[math.nan]]]]
ODD = [
    *("text", "", True, datetime.date(2030, 1, 31), math.inf, -math.inf, 2**62, 1e300, 1e-300),
    *(-1, 0, 0.5, [], {}, [[]], ["text"], [0.5, 0.5], [{}]),
]
KERNELS = (
    "vajax.calibration.markets.fit._fit",
    "vajax.calibration.smiles.fit._fit",
    "vajax.hedging.one_policy.simulated_world",
)


class Reached(Exception):
    """The checks have passed, and the numerical work would start."""


@pytest.fixture
def attempt(tmp_path, monkeypatch):
    """Reads a job and makes its workflows check their arguments. Gives any refusal."""
    shutil.copytree(EXAMPLES / "data", tmp_path / "data")

    def stop(*arguments, **options):
        raise Reached

    for kernel in KERNELS:
        monkeypatch.setattr(kernel, stop)
    (tmp_path / "s.csv").write_text("scenario,time,index,deflator\n1,0,1,1\n1,1,1.1,0.97\n")

    def attempt(tables):
        lines = (f"{json.dumps(key)} = {written(value)}\n" for key, value in tables.items())
        (tmp_path / "job.toml").write_text("".join(lines))
        try:
            job = vx.read_job(tmp_path / "job.toml")
            with contextlib.suppress(Reached):
                start_workflows(job, tables, tmp_path)
        except vx.InputError as error:
            return str(error)
        return None

    return attempt


def start_workflows(job, tables, folder):
    if "scenarios" in tables:
        vx.generate_scenarios(job.market, **job.settings["scenarios"])
    if tables.get("scenario_file"):
        vx.read_scenarios(folder / "s.csv", **job.settings["scenario_file"])
    if "portfolio" in tables:
        book = vx.read_policies(folder / "data/policies.csv", **job.settings["policy_file"])
        checked_valuer(book, job.market, **job.settings["portfolio"], greeks=True, skip_bad=False)
    if "hedge" in tables:
        vx.backtest(job.contract, job.market, **job.settings["hedge"])
    if "calibration" in tables:
        job.calibrate()


def written(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {written(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def places(value, place=()):
    """The place of every value inside this one; of a list of numbers, only the first."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(key, str) or key == 0 or isinstance(item, dict):
                yield (*place, key)
                yield from places(item, (*place, key))


def at(tables, place):
    return functools.reduce(operator.getitem, place, tables)


def changed(tables, place, value):
    """A copy with another value at the place, or with none for None."""
    tables = copy.deepcopy(tables)
    if value is None:
        del at(tables, place[:-1])[place[-1]]
    else:
        at(tables, place[:-1])[place[-1]] = value
    return tables


PLACES = [(name, place) for name in sorted(JOBS) for place in places(JOBS[name])]
values = st.recursive(
    st.sampled_from(ODD + NEVER_VALID) | st.floats() | st.integers() | st.text("ab/ .\\\t"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("file"), inner),
    max_leaves=3,
)


@settings(max_examples=50, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(PLACES), st.none() | values)
def test_any_value_anywhere_is_read_or_refused(attempt, where, value):
    name, place = where
    refusal = attempt(changed(JOBS[name], place, value))
    assert refusal is not None or value not in NEVER_VALID


@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@given(st.sampled_from([where for where in PLACES if isinstance(where[1][-1], str)]))
def test_a_misspelt_key_anywhere_is_refused_with_the_right_one(attempt, where):
    check_misspelling(attempt, *where)


def check_misspelling(attempt, name, place):
    *table, key = place
    typed = key + key[-1]
    tables = changed(changed(JOBS[name], place, None), (*table, typed), at(JOBS[name], place))
    assert f"{typed} is not a known key. Did you mean '{key}" in attempt(tables)


def keys_with_optional_ones(attempt, tables):
    """Every place in the job, and every key that a refusal says its tables may have."""
    found = dict.fromkeys(places(tables))
    for table in [place for place in found if isinstance(at(tables, place), dict)]:
        if table in NAMED:
            continue
        listed = re.search(r"here are: (.*)\.", attempt(changed(tables, (*table, "zzz"), 1)))
        found |= dict.fromkeys((*table, key) for key in listed[1].split(", "))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("every", [5, pytest.param(1, marks=pytest.mark.large)])
def test_every_key_with_every_kind_of_value(attempt, every):
    seen, faults = set(), []

    def note(what, check):
        try:
            check()
        except Exception as error:
            faults.append(f"{what}: {error!r:.150}")

    def check_value(tables, place, value):
        assert attempt(changed(tables, place, value)) is not None or value not in NEVER_VALID

    for name, tables in sorted(JOBS.items(), key=lambda job: len(str(job[1]))):
        assert attempt(tables) is None
        given = set(places(tables))
        for place in keys_with_optional_ones(attempt, tables):
            parent = at(tables, place[:-1])
            choice = isinstance(parent, dict) and str(parent.get("type", parent.get("model")))
            if (kind := (place, choice, "calibration" in tables and place[0])) in seen:
                continue
            seen.add(kind)
            if place in given and isinstance(place[-1], str) and place[:-1] not in NAMED:
                note((name, place), functools.partial(check_misspelling, attempt, name, place))
            for value in (NEVER_VALID + ODD)[len(seen) % every :: every] + [None] * (
                place in given
            ):
                note((name, place, value), functools.partial(check_value, tables, place, value))
    assert len(seen) > 200
    assert not faults, "\n".join(faults)
