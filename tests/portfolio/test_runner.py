"""However a book is run, stopped or spread out, its figures are the same."""

import dataclasses
import functools
import gc
import multiprocessing
import os
import socket
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import small_book
from distributed import LocalCluster
from small_book import CHUNKS, ENGINE, MARKET, book, figures, of_size, valued

import vajax as vx
from vajax.portfolio import cluster
from vajax.portfolio.valuer import Valuer

pytestmark = pytest.mark.usefixtures("_hastily_in_every_process")


@functools.cache
def expected():
    return figures(valued())


def assert_same(result):
    np.testing.assert_array_equal(figures(result), expected())


@pytest.fixture
def runs(monkeypatch):
    """The chunks that this process computes."""
    expected()
    numbers, run = [], Valuer.run
    monkeypatch.setattr(Valuer, "run", lambda self, n: numbers.append(n) or run(self, n))
    return numbers


def script(*arguments, **variables):
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    return subprocess.Popen(
        [sys.executable, small_book.__file__, *map(str, arguments)],
        env=os.environ | cache | {"PYTHONPATH": str(Path(vx.__file__).parents[1])} | variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def test_a_killed_run_resumes(tmp_path, runs):
    with script("stall", tmp_path) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
        finally:
            process.kill()
    assert process.returncode != 0
    (draft := tmp_path / ".vajax-0123.npz").write_bytes(b"PK")
    done = []
    assert_same(valued(checkpoint=tmp_path, progress=done.append))
    assert sorted(runs) == list(range(2, CHUNKS))
    assert sum(done) == len(book())
    assert not draft.exists()


def test_damaged_chunks_are_redone(tmp_path, runs):
    valued(checkpoint=tmp_path)
    cut, flipped, misplaced, sound, altered = sorted(tmp_path.glob("chunk-*"))
    cut.write_bytes(cut.read_bytes()[:-100])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    misplaced.write_bytes(sound.read_bytes())
    with np.load(altered) as saved:
        arrays = dict(saved)
    np.savez(altered, **arrays | {"parts": 2 * arrays["parts"]})
    runs.clear()
    assert_same(valued(checkpoint=tmp_path))
    assert sorted(runs) == [0, 1, 2, 4]


def test_chunks_of_other_inputs_are_refused_unless_their_run_finished(tmp_path):
    given = {"book": of_size(3), "market": MARKET, "engine": ENGINE, "checkpoint": tmp_path}
    with pytest.raises(ZeroDivisionError):
        vx.value_portfolio(**given, progress=lambda count: count / 0)
    for change in (
        {"book": dataclasses.replace(of_size(3), fee=np.array([0.01, 0.01, 0.011]))},
        {"market": dataclasses.replace(MARKET, equity=vx.BlackScholes(0.21))},
        {"engine": vx.MonteCarlo(64, key=8)},
        {"assumptions": vx.Assumptions(vx.Makeham(a=0.001))},
        {"engine": vx.MonteCarlo(64, key=7, sobol=True)},
        {"greeks": False},
        {"sensitivities": ["fees"]},
    ):
        with pytest.raises(vx.InputError, match=r"checkpoints of other .* --fresh"):
            vx.value_portfolio(**given | change)
    first = vx.value_portfolio(**given)
    other = vx.value_portfolio(**given | {"engine": vx.MonteCarlo(64, key=8)})
    assert first.totals["value", "total"] != other.totals["value", "total"]
    assert len(list(tmp_path.glob("chunk-*"))) == len(list(tmp_path.glob("finished-*"))) == 1


def test_two_runs_share_a_folder(tmp_path, runs):
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda _: valued(checkpoint=tmp_path), range(2)):
            assert_same(result)
    runs.clear()
    assert_same(valued(checkpoint=tmp_path))
    assert runs == []


def test_a_chunk_deleted_during_a_run_is_redone(tmp_path):
    valued(checkpoint=tmp_path)
    last = max(tmp_path.glob("chunk-*"))
    assert_same(valued(checkpoint=tmp_path, progress=lambda _: last.unlink(missing_ok=True)))


def test_a_finished_run_lets_go_of_its_book():
    result = vx.value_portfolio(of_size(3), MARKET, ENGINE)
    held = weakref.ref(result.book)
    del result
    gc.collect()
    assert held() is None


def test_several_devices(tmp_path):
    expected()
    four = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    flags = {"XLA_FLAGS": four, "JAX_PLATFORMS": "cpu"}
    with script("shard", tmp_path / "figures.npy", **flags) as process:
        assert process.communicate()[0] == "4 of 4\n"
    np.testing.assert_array_equal(np.load(tmp_path / "figures.npy"), expected())


@pytest.mark.parametrize("workers", [2, pytest.param(1, marks=pytest.mark.slow)])
def test_a_worker_is_killed(workers, monkeypatch, runs):
    # With so short a queue, most chunks are still to be sent when the worker dies.
    monkeypatch.setattr(cluster, "_QUEUED_BY_THREAD", 1)
    monkeypatch.setattr(cluster, "usable_cores", lambda: 1)
    others, environment, killed = set(multiprocessing.active_children()), dict(os.environ), []

    def kill_one(count):
        if not killed:
            killed.append((set(multiprocessing.active_children()) - others).pop())
            killed[0].kill()

    assert_same(valued(workers=workers, progress=kill_one))
    assert killed[0].exitcode not in (0, None)
    assert runs == []
    assert dict(os.environ) == environment
    assert set(multiprocessing.active_children()) <= others


@pytest.fixture(scope="module")
def own_cluster():
    """Its worker is a thread of this process, and so needs no compiling."""
    ports = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    ports["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, memory_limit=0, **ports) as made:
        yield made


def test_a_worker_opens_the_valuer_once(own_cluster, monkeypatch):
    expected()
    seen, run = [], Valuer.run
    monkeypatch.setattr(Valuer, "run", lambda self, n: seen.append(self) or run(self, n))
    assert_same(valued(scheduler=own_cluster.scheduler_address))
    assert (len(seen), len(set(seen))) == (CHUNKS, 1)


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        start = time.monotonic()
        with pytest.raises(vx.InputError, match="cannot be reached"):
            valued(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert time.monotonic() - start < 20


def test_dask_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(vx.InputError, match="`cluster` extra"):
        valued(workers=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"book": "policies.csv"}, "read_policies"),
        ({"engine": vx.Fourier()}, "engine = Fourier is not valid"),
        ({"assumptions": vx.Makeham()}, "assumptions = Makeham is not valid"),
        ({"assumptions": vx.Assumptions(funds=[[0.5, 0.5]])}, "has shape"),
        ({"market": eqx.tree_at(lambda m: m.spot, MARKET, -MARKET.spot)}, "Market.spot"),
        (
            {"market": dataclasses.replace(MARKET, foreign=vx.JarrowYildirim(MARKET.curve))},
            "Market.foreign",
        ),
        ({"greeks": "no"}, "greeks = 'no'"),
        ({"sensitivities": ["lapses"]}, "none of the book's products has"),
        ({"sensitivities": ["gmab"]}, "none of the book's products has"),
        ({"sensitivities": ["life.age"]}, "picks dates"),
        ({"sensitivities": 1}, "sensitivities = 1"),
        ({"engine": vx.MonteCarlo(64, conditional=True)}, "conditional"),
        ({"workers": 0}, "workers = 0"),
        ({"scheduler": ""}, "scheduler = ''"),
        ({"devices": 2}, "devices = 2"),
        ({"devices": [], "workers": 2}, "give one"),
        ({"progress": True}, "progress = True"),
    ],
)
def test_bad_input_is_refused_before_any_work(change, message, tmp_path):
    given = {"book": of_size(3), "market": MARKET, "checkpoint": tmp_path / "new"}
    with pytest.raises(vx.InputError, match=message):
        vx.value_portfolio(**given | change)
    assert not (tmp_path / "new").exists()


def test_all_bad_rows_come_in_one_list():
    sexes, ages = np.array(["male", "female", "male", "male"]), np.array([50, 50, np.nan, 50])
    faulty = dataclasses.replace(of_size(4), sex=sexes, age=ages)
    given = faulty, MARKET, ENGINE, vx.Assumptions(male=vx.Makeham())
    with pytest.raises(vx.BadRows, match="2 of 4 rows") as refusal:
        vx.value_portfolio(*given)
    assert [(bad.row, bad.column) for bad in refusal.value.rows] == [(3, "sex"), (4, "age")]
    result = vx.value_portfolio(*given, skip_bad=True)
    assert result.book.skipped == refusal.value.rows
    assert result.policies["row"].tolist() == [2, 5]
