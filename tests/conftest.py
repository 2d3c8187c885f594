import os
from pathlib import Path

import jax
import pytest
from jaxtyping import install_import_hook

# Before the package is imported: the core's shape annotations are checked on every call.
with install_import_hook("syncdiff_jax.core", "beartype.beartype"):
    from syncdiff_jax.data.figures import write_demo
    from syncdiff_jax.runtime import tune_process

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def session_cache(tmp_path_factory):
    """One cache for all tests, their workers and their child processes, and never the user's own."""
    base = tmp_path_factory.getbasetemp()
    os.environ["SYNCDIFF_CACHE"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    )
    tune_process()


@pytest.fixture(scope="module", autouse=True)
def quick_compilation(request):
    """Most tests spend their time compiling. Those on shipped or reference weights run optimised code."""
    quick = request.path.parent.name in ("core", "encoder", "evaluation", "training")
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name not in ("test_reference.py", "test_processes.py"))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SYNCDIFF_TEST_DATA")
    if not folder:
        pytest.skip("needs the real benchmarks: set SYNCDIFF_TEST_DATA")
    return Path(folder)


@pytest.fixture(scope="session")
def small_figures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    write_demo(folder, train=4, test=3, vertices=650)
    return folder
