"""Kernels on disk and in memory: found again, never stale, and within bounds."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import approx, as_a_user, black_scholes, hastily

import vajax as vx
from vajax.kernels import executables, keeping, patches, store
from vajax.kernels.compiling import jit
from vajax.numerics import elementary, filon

SCRIPT = """
import json, sys
import jax, vajax as vx

settings, names, lowered = dict(jax.config.values), [], []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: names.append(fun_name * ("backend_compile" in event))
)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: "piece" in fun_name and lowered.append(event)
)
if "patch" in sys.argv:
    vx.GMAB.at_maturity = lambda self, state, account, world: 2 * state
market = vx.Market(100.0, vx.YieldCurve.flat(0.04), vx.BlackScholes(0.2))
engine = vx.MonteCarlo(1024, control_variates=False)
value = vx.price(vx.VariableAnnuity(100.0, 7, riders=vx.GMAB()), market, engine).value
assert jax.config.values == settings
assert "untraced" not in sys.argv or not lowered
print(json.dumps([float(value), names.count("jit(piece)")]))
"""


def new_process(folder, *arguments, **variables):
    """A value, and the number of the simulation's pieces that were compiled for it."""
    command = [sys.executable, "-c", SCRIPT, *arguments]
    settings = as_a_user(XDG_CACHE_HOME=folder, **variables)
    return json.loads(subprocess.check_output(command, env=settings))


def test_processes_share_kernels_unless_they_differ(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        (value, compiled), (same, more) = pool.map(new_process, [tmp_path] * 2)
    assert compiled + more > 0
    assert new_process(tmp_path, "untraced") == [value, 0] == [same, 0]
    assert new_process(tmp_path, "patch")[0] > 3 * value
    for path in (tmp_path / "vajax", *(tmp_path / "vajax").iterdir()):
        assert not path.stat().st_mode & 0o077


@pytest.mark.slow
def test_kernels_that_are_lost_beside_jaxs_own_cache_are_kept_again_whole(tmp_path):
    both = {"JAX_COMPILATION_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    value, compiled = new_process(tmp_path, **both)
    for path in tmp_path.glob("*.program"):
        path.unlink()
    assert [new_process(tmp_path, **both) for _ in range(2)] == [[value, compiled], [value, 0]]


@pytest.mark.parametrize(
    "patch",
    [
        lambda m: m.setattr(vx.GMAB, "roll", lambda *given: None),
        lambda m: m.setattr(vx.Heston, "drivers", 3),
        lambda m: m.setattr(filon, "_CROSSOVER", 5.0),
        lambda m: m.setattr(filon, "jnp", np),
        lambda m: m.setattr(elementary.floored, "__code__", elementary.single.__code__),
        lambda m: m.setitem(executables.FOR_LOOPS, "xla_cpu_prefer_vector_width", 256),
    ],
)
def test_a_patch_is_seen_and_remembered(patch, monkeypatch):
    for name, new in (("_imported", {}), ("_arrays", []), ("_was_patched", False)):
        monkeypatch.setattr(patches, name, new)
    patches.note_contents([x for name, x in sys.modules.items() if name.startswith("vajax.")])
    assert patches.is_as_imported()
    with pytest.MonkeyPatch.context() as patching:
        patch(patching)
        assert not patches.is_as_imported()
    assert not patches.is_as_imported()


def test_one_variable_turns_it_off(tmp_path):
    assert new_process(tmp_path, VAJAX_CACHE="off")[1] > 0
    assert not list(tmp_path.iterdir())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_damaged_entry_is_missing(folder):
    store.save("entry", [1, 2])
    assert store.load("entry") == [1, 2]
    data = bytearray((path := folder / "entry.program").read_bytes())
    data[-3] ^= 1
    path.write_bytes(data)
    assert store.load("entry") is None


def test_a_long_run_keeps_the_folder_bounded_and_what_it_uses(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 10_000)
    monkeypatch.setattr(store, "_SLACK", 2000)
    for number in range(40):
        store.save(str(number), bytes(900))
        os.utime(folder / f"{number}.program", (number, number))
        assert store.load("0") is not None
    assert 5000 < sum(path.stat().st_size for path in folder.iterdir()) <= 10_000


def test_a_folder_that_others_can_write_is_not_read(folder):
    store.save("entry", 1)
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert store.load("entry") is None


def test_programs_that_differ_only_in_a_large_constant_or_a_callback_are_not_confused():
    def scaled(table):
        return jit(lambda x: (x * table).sum())(np.ones(()))

    def called(answer):
        return jit(lambda x: jax.pure_callback(lambda _: np.float64(answer), x, x))(np.ones(()))

    table = np.arange(100_000.0)
    assert scaled(table) - scaled(np.where(table == 50_000, 0, table)) == 50_000
    assert [called(1), called(2)] == [1, 2]


@pytest.fixture
def trusted_run(folder, monkeypatch):
    """Prices as a new run of the command would. Gives the value, and whether it was traced."""
    monkeypatch.setattr(keeping, "_trusts_source", True)
    traced, name_of = [], executables.name_of
    monkeypatch.setattr(executables, "name_of", lambda *x: traced.append(1) or name_of(*x))

    def run(option, sigma):
        monkeypatch.setattr(keeping, "_KEPT", {})
        monkeypatch.setattr(executables, "_IN_USE", {})
        exact = vx.price(type(option)(option.strike, option.term), black_scholes(sigma)).value
        traced.clear()
        engine = vx.MonteCarlo(1024, 1, control_variates=False, conditional=True)
        assert float(vx.price(option, black_scholes(sigma), engine).value) == approx(exact)
        return bool(traced)

    return run


class OwnPut(vx.Put):
    pass


def test_the_command_traces_again_only_what_differs_is_damaged_or_is_a_users(trusted_run, folder):
    put = vx.Put(100.0, 1.0)
    assert [trusted_run(put, 0.2), trusted_run(put, 0.3)] == [True, False]
    for path in folder.glob("*.program"):
        path.write_bytes(path.read_bytes()[:-1])
    assert [trusted_run(put, 0.2), trusted_run(put, 0.2)] == [True, False]
    assert trusted_run(vx.Call(100.0, 1.0), 0.2)
    assert [trusted_run(OwnPut(100.0, 1.0), 0.2) for _ in range(2)] == [True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_compiled_code_is_let_go_before_the_memory_maps_run_out(monkeypatch):
    used = keeping._share_of_maps_used
    kernels = [jit(lambda x, n=n: jax.numpy.sort(x**n)) for n in range(2, 12)]
    for kernel in kernels:
        kernel(np.ones(3))
    before = used()
    monkeypatch.setattr(keeping, "_share_of_maps_used", lambda: 0.7)
    monkeypatch.setattr(keeping, "_maps_counted_at", 0.0)
    assert jit(lambda x: x + 1)(np.ones(())) == 2
    assert len(keeping._KEPT) == 1
    assert 0 < used() < before
    assert kernels[0](np.array([3.0, 1.0, 2.0])).tolist() == [1, 4, 9]


def test_code_made_with_less_effort_has_a_name_of_its_own():
    lowered = executables.lower(lambda x: [x + 1], [np.zeros(3)])
    usual = executables.name_of(lowered, {})
    with hastily():
        assert executables.name_of(lowered, {}) != usual
