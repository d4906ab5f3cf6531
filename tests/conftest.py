import gc
import tempfile
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import pytest

# One worker may wait for a form that the other is compiling.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "seconds")


def pytest_collection_modifyitems(config, items):
    """Under mpiexec, keep the tests that ask for this number of ranks."""
    if (size := MPI.COMM_WORLD.size) > 1:
        items[:] = [i for i in items if any(size in m.args for m in i.iter_markers("ranks"))]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A failure on one rank would leave the others waiting, so it ends them all."""
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        capture = item.config.pluginmanager.getplugin("capturemanager")
        with capture.global_and_fixture_disabled():
            print(f"\n{item.nodeid} on rank {MPI.COMM_WORLD.rank}\n{report.longrepr}", flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report


def pytest_collection_finish(session):
    gc.freeze()  # so that the collections below are quick


@pytest.fixture(autouse=True)
def _collect_together():
    """Stock DOLFINx objects have collective finalisers, which must run at the same moment."""
    gc.disable()
    yield
    gc.collect()
    MPI.COMM_WORLD.Barrier()


@pytest.fixture
def folder():
    """One temporary folder for all ranks."""
    with tempfile.TemporaryDirectory() as own:
        yield Path(MPI.COMM_WORLD.bcast(own))
        MPI.COMM_WORLD.Barrier()
