"""Connecting to a cluster, and what its workers must share with the run."""

import contextlib
import gc
import os
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask
import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security
from small_book import ENGINE, MARKET, figures, of_size

import vajax as vx
from vajax.portfolio import cluster

PACKAGE = Path(vx.__file__).parent


def stand_in():
    """A valuer that compiles nothing. Its class is local, so workers get it with the pickle."""

    def settings():
        return jax.config.jax_enable_x64, jax.config.jax_threefry_partitionable

    class Valuer:
        @property
        def scenarios(self):
            return vars(self).setdefault("drawn under", settings())

        def run(self, number):
            return number, self.scenarios, settings()

    return Valuer()


def chunks(address, count=2):
    return cluster.on_cluster(stand_in(), range(count), None, address)


def local(protocol="tcp", n_workers=1, **options):
    """Its workers are threads of this process."""
    ports = {"host": "127.0.0.1", "protocol": protocol, "dashboard_address": None}
    ports["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=False,
        memory_limit=0,
        **ports,
        **options,
    )


@contextlib.contextmanager
def worker(address, package, **variables):
    """In a process of its own, which imports vajax from this folder."""
    options = "--no-nanny --no-dashboard --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
    options += " --nthreads 1 --memory-limit 0"
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, *options.split()]
    variables["PYTHONPATH"] = str(package.parent)
    with subprocess.Popen(command, cwd=package.parent, env=os.environ | variables) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.fixture
def closed_port(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{closed.getsockname()[1]}"


def refusal(address):
    with pytest.raises(vx.InputError, match="cannot be reached") as raised:
        next(chunks(address))
    return str(raised.value)


def test_missing_certificates_are_asked_for(closed_port):
    message = refusal(f"tls://{closed_port}")
    assert "distributed.comm.tls.ca-file" in message
    assert "tcp://" not in message
    with dask.config.set({"distributed.comm.require-encryption": True}):
        assert "distributed.comm.tls.ca-file" in refusal(f"tcp://{closed_port}")
    assert "certificates" not in refusal(f"tcp://{closed_port}")


@pytest.mark.parametrize("scheme", ["tls", "tcp", "unknown"])
def test_a_failed_connection_leaves_nothing_running(closed_port, scheme):
    gc.collect()
    before = set(threading.enumerate())
    for _ in range(2):
        refusal(f"{scheme}://{closed_port}")
        assert [x for x in set(threading.enumerate()) - before if x.name == "IO loop"] == []


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_the_advice_on_certificates_works(tmp_path):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    cert, key = str(tmp_path / "cert"), str(tmp_path / "key")
    roles = ("scheduler", "worker", "client")
    files = {f"tls_{x}_cert": cert for x in roles} | {f"tls_{x}_key": key for x in roles}
    with local("tls", security=Security(True, tls_ca_file=cert, **files)) as made:
        words = refusal(made.scheduler_address).replace(",", "").rstrip(".").split()
        names = [word for word in words if word.startswith("DASK_")]
        given = dask.config.collect_env(dict(zip(names, (cert, cert, key), strict=True)))
        with dask.config.set(dask.config.merge(dask.config.config, given)):
            assert [x[0] for x in chunks(made.scheduler_address)] == [0, 1]


@pytest.mark.parametrize(("x64", "partitionable"), [(False, True), (True, False)])
def test_workers_take_the_runs_settings(x64, partitionable):
    with local() as made:
        with jax.enable_x64(x64), jax.threefry_partitionable(partitionable):
            [(_, drawn, run)] = chunks(made.scheduler_address, 1)
        assert drawn == run == (x64, partitionable)
        assert [x[1:] for x in chunks(made.scheduler_address, 1)] == [((True, True),) * 2]


def test_a_worker_with_another_jax_is_refused(monkeypatch):
    monkeypatch.setattr(cluster, "_QUEUED_BY_THREAD", 1)
    with local() as made:
        run = chunks(made.scheduler_address)
        assert next(run)[0] == 0
        monkeypatch.setattr(jax, "__version__", "0.0.1")
        with pytest.raises(vx.InputError, match=r"A worker has jax = 0\.0\.1, .* Install the same"):
            next(run)


def test_a_worker_with_other_code_is_refused_though_it_joins_late(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_QUEUED_BY_THREAD", 1)
    edited = shutil.copytree(PACKAGE, tmp_path / "vajax")
    with (edited / "portfolio/valuer.py").open("a") as file:
        file.write("BLOCKS_IN_TASK = 2\n")
    with local() as made, Client(made, set_as_default=False) as client:
        run, first = chunks(made.scheduler_address), list(client.nthreads())
        assert next(run)[0] == 0
        with worker(made.scheduler_address, edited):
            client.wait_for_workers(2, timeout=60)
            client.retire_workers(first, close_workers=True)
            with pytest.raises(vx.InputError, match=r"A worker has code = .* restart"):
                next(run)


@pytest.mark.slow
@pytest.mark.usefixtures("_hastily_in_every_process")
def test_a_worker_in_single_precision_gives_the_runs_own_figures():
    given = of_size(3), MARKET, ENGINE
    expected = figures(vx.value_portfolio(*given))
    variables = {"JAX_ENABLE_X64": "0", "JAX_THREEFRY_PARTITIONABLE": "0"}
    variables["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    with local(n_workers=0) as made, worker(made.scheduler_address, PACKAGE, **variables):
        result = vx.value_portfolio(*given, scheduler=made.scheduler_address)
    np.testing.assert_array_equal(figures(result), expected)
