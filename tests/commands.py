"""Running Python in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# Open MPI needs leave to run more ranks than there are cores, and to run in a container as root.
_OPEN_MPI = {
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def python(*arguments, ranks=1, limit=120, status=0, cwd=None, **environment):
    """Return what Python prints, after checking its exit status."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    environment = {**os.environ, **_OPEN_MPI, "OMP_NUM_THREADS": "1", **environment}
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        try:
            output = process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            process.terminate()  # which mpiexec passes on to its ranks
            raise AssertionError(f"No end after {limit} s:\n{process.communicate()[0]}") from None
    assert process.returncode == status, output
    return output
