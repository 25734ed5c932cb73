"""Settings for the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

# Most of a test's time is compilation, which these flags halve. Later releases of XLA do not know
# the second, and would abort. Set XLA_FLAGS, even to nothing, to test with XLA's own settings.
quick = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    quick += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", quick)

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory mappings, and XLA crashes when a process passes Linux's 65,530."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and len(mappings.read_bytes().splitlines()) > 15_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """Runs a test in float64."""
    with jax.enable_x64(True):
        yield
