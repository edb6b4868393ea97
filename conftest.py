"""Settings that every test shares."""

import collections
import os
import re

# Several test processes share the cores, and the problems are small.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Nearly all of a small JAX fit's time is compilation, which need not optimize here.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false",
)
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")  # for sharded arrays; others use the first

from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SLOW_TO_START = re.compile("jax|dask|jit|traced|shard|compiled")
QUICK_CASES = 3


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help=f"the first {QUICK_CASES} cases of each test, without those that name JAX or Dask",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    seen, kept, left = collections.Counter(), [], []
    for item in items:
        test, is_slow = item.nodeid.partition("[")[0], SLOW_TO_START.search(item.nodeid.lower())
        seen[test] += not is_slow
        (left if is_slow or seen[test] > QUICK_CASES else kept).append(item)
    config.hook.pytest_deselected(items=left)
    items[:] = kept
