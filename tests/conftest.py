import ctypes
import gc
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from jax._src import compiler

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the numbers in whatever source is loaded, so any edit would change its seed.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants
# Compiling is most of a run, and XLA's plainer code is made in half the time. Processes that tests
# start with `as_a_user` compile as users' do.
_PLAIN_CODE = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=1",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
)
#: A program on arrays of no more numbers than this takes longer to optimise than to run.
_SMALL = 4096
_MOST_BYTES = 6e9


def pytest_configure():
    if "XLA_FLAGS" not in os.environ:
        flags = " ".join(_PLAIN_CODE)
        os.environ["XLA_FLAGS"] = (
            flags if _xla_accepts(flags) else " ".join(filter(_xla_accepts, _PLAIN_CODE))
        )
    if "--xla_backend_optimization_level=1" in os.environ["XLA_FLAGS"]:
        _optimise_only_heavy_programs()


def _optimise_only_heavy_programs():
    """Those with options of their own, as tuned kernels have, or with large arrays."""
    original = compiler.compile_or_get_cached

    def compile_or_get_cached(backend, module, devices, options, *rest, **named):
        if not options.env_option_overrides and not _is_heavy(str(module)):
            options.executable_build_options.debug_options.xla_backend_optimization_level = 0
        return original(backend, module, devices, options, *rest, **named)

    compiler.compile_or_get_cached = compile_or_get_cached


def _is_heavy(program):
    shapes = set(re.findall(r"tensor<([\dx]+)x", program))
    return any(math.prod(map(int, shape.split("x"))) > _SMALL for shape in shapes)


def _xla_accepts(flags):
    """It aborts on a flag that it has dropped."""
    command = [sys.executable, "-c", "import jax; jax.jit(abs)(1.0)"]
    trial = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    return trial.returncode == 0


def pytest_collection_finish():
    # Tracing makes many small objects, and each full collection would walk all the modules' too.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code(tmp_path_factory, worker_id):
    """Compiling is most of a run, so its workers share one fresh cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tmp_path_factory.getbasetemp()
        shared = folder if worker_id == "master" else folder.parent
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(shared / "compiled")
        jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def _bounded_memory():
    """A worker would otherwise grow past 10 GB, of kernels and of freed memory that glibc keeps."""
    from vajax.kernels import keeping

    if trim := sys.platform == "linux" and getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        if pages * os.sysconf("SC_PAGE_SIZE") > _MOST_BYTES:
            keeping.forget_kernels()
            trim(0)


@pytest.fixture
def _keeps_its_kernels(monkeypatch):
    """For a test that looks at compiled code, which a crowded process would let go of midway."""
    # Not at the top: vajax must be imported after XLA's flags are set.
    from vajax.kernels import keeping

    keeping.make_room()
    monkeypatch.setattr(keeping, "_maps_counted_at", math.inf)


@pytest.fixture
def _hastily():
    from helpers import hastily

    with hastily():
        yield


@pytest.fixture
def _hastily_in_every_process(_hastily, monkeypatch):
    """For figures that must agree to the last bit, which depends on how far code is optimised."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("VAJAX_TEST_DATA")
    if not folder:
        pytest.skip("set VAJAX_TEST_DATA to the folder of real data files")
    return Path(folder)
