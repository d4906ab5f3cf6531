"""Run the benchmarks, each in a process of its own, and write tables and plots."""

import argparse
import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import report

HERE = Path(__file__).parent
FOLDER = HERE.parent / "build" / "benchmarks"
SIZES = {"triangle": 5e5, "quadrilateral": 5e5, "tetrahedron": 2e5, "hexahedron": 2e5}


def launch(script: str, *arguments: object, ranks: int = 1) -> dict:
    """Return what a script measures."""
    words = list(map(str, arguments))
    print(time.strftime("%X"), script, *words, f"on {ranks} ranks" * (ranks > 1), flush=True)
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, HERE / script, *words]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[0])


def cost(cell: str, scale: float) -> dict:
    """Time and memory on one cell type."""
    size = SIZES[cell] * scale
    solve = launch("cost.py", "solve", cell, size, "sse,modes,plain,tuned")
    peer = min(("modes", "plain"), key=lambda name: np.median(solve[name]))
    return {
        "solve": solve,
        "peer": peer,
        "two ranks": launch("cost.py", "solve", cell, size, f"sse,{peer}", ranks=2),
        "steps": [launch("cost.py", "steps", cell, size / k, "sse,modes") for k in (16, 4)],
        "memory": {name: launch("cost.py", "memory", cell, size, name) for name in ("sse", peer)},
        "set-up": [launch("cost.py", "set_up", cell, size * k) for k in (0.25, 2.5)],
        **{q: launch("cost.py", q, cell, size, peer) for q in ("product", "assembly", "newton")},
    }


def tiny(scale: float) -> dict:
    """Wall time of whole processes."""
    times = {"sse": [], "stock": []}
    for _ in range(8):
        for name, module in zip(times, ("dolfinx_sse", "dolfinx.fem.petsc")):
            start = time.perf_counter()
            launch("tiny.py", module)
            times[name].append(time.perf_counter() - start)
    return {name: values[1:] for name, values in times.items()}


def accuracy(scale: float) -> dict:
    """Error against time."""
    return {case: launch("accuracy.py", case, scale) for case in report.TITLES}


def messages(scale: float) -> dict:
    """Communication with 10,000 unknowns on each rank."""
    return {
        cell: {ranks: launch("messages.py", cell, 1e4, ranks=ranks) for ranks in (2, 4, 8, 16)}
        for cell in ("triangle", "tetrahedron")
    }


PARTS = {cell: functools.partial(cost, cell) for cell in SIZES}
PARTS |= {part.__name__: part for part in (tiny, accuracy, messages)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS, help="keep the others")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the sizes of meshes")
    given = parser.parse_args()

    FOLDER.mkdir(parents=True, exist_ok=True)
    saved = FOLDER / "results.json"
    results = json.loads(saved.read_text()) if saved.exists() else {}
    for name in given.only:
        results[name] = PARTS[name](given.scale)
        saved.write_text(json.dumps(results))
    if cells := {cell: results[cell] for cell in SIZES if cell in results}:
        results["cost"] = cells
    for name, plot in (("cost", report.plot_cost), ("accuracy", report.plot_accuracy)):
        if name in results:
            plot(results[name], FOLDER / f"{name}.png")
    (FOLDER / "tables.md").write_text(report.tables(results))
    print(f"\n{report.tables(results)}\nThe tables and plots are in {FOLDER}.")
