"""Tables and plots from the measurements."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

TITLES = {
    "smooth": "Smooth, triangles",
    "smooth_3d": "Smooth, tetrahedra",
    "bending": "Cantilever, triangles",
    "corner": "Singular corner, triangles",
}


def table(head: list, rows: list[list]) -> str:
    """Return a Markdown table."""
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def ratio(times: dict, rival: str = "stock") -> float:
    """Return the median of SSE's times over a rival's."""
    return float(np.median(np.divide(times["sse"], times[rival])))


def _cost_rows(cell: dict) -> dict[str, str]:
    solve, two, peer = cell["solve"], cell["two ranks"], cell["peer"]
    memory, (small, large) = cell["memory"], cell["set-up"]
    speed_up = {name: np.median(solve[name]) / np.median(two[name]) for name in ("sse", peer)}
    counts = [run["steps"] for run in (*cell["steps"], solve)]
    growth = 10 * small["nodes"] / large["nodes"]
    return {
        "Unknowns": f"{solve['unknowns']:,}",
        "Stock solve": f"{np.median(solve[peer]):.1f} s, {'no ' * (peer == 'plain')}modes",
        "Constructor and solve": f"{ratio(solve, peer):.2f}x",
        "... against stock with our GAMG options": f"{ratio(solve, 'tuned'):.2f}x",
        "One shell product": f"{ratio(cell['product']):.2f}x",
        "Krylov steps": f"{counts[-1]['sse'] / counts[-1]['modes']:.2f}x",
        "... SSE at 1/16, 1/4 and full size": ", ".join(str(c["sse"]) for c in counts),
        "... stock with modes": ", ".join(str(c["modes"]) for c in counts),
        "Assembled matrix": f"{ratio(cell['assembly']):.2f}x",
        "Peak memory": f"{memory['sse']['peak'] / memory[peer]['peak']:.2f}x",
        "Hyperelastic Newton step": f"{ratio(cell['newton']):.2f}x",
        "Speed-up on 2 ranks, of stock's": f"{speed_up['sse'] / speed_up[peer]:.0%}",
        "Set-up time at 10 times the size": f"{growth * large['seconds'] / small['seconds']:.1f}x",
        "Set-up memory at 10 times the size": f"{growth * large['added'] / small['added']:.1f}x",
    }


def gain(curve: list, time: float, error: float) -> str:
    """Say how much sooner than `time` a curve reaches an error; a bound if it is beyond an end."""
    times, errors = np.log(curve).T
    needed = np.exp(np.interp(-np.log(error), -errors, times))
    bound = "over " * (curve[0][1] < error) + "under " * (curve[-1][1] > error)
    return f"{bound}{time / needed:.1f}x"


def tables(results: dict) -> str:
    """Return the tables of whatever was measured."""
    text = []
    if cost := results.get("cost"):
        columns = [_cost_rows(cell) for cell in cost.values()]
        rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
        text.append(table(["SSE against stock", *cost], rows))
    if tiny := results.get("tiny"):
        extra, stock = np.median(np.subtract(tiny["sse"], tiny["stock"])), np.median(tiny["stock"])
        text.append(f"A tiny script takes {extra:.2f} s more than stock's {stock:.2f} s.\n")
    if accuracy := results.get("accuracy"):
        rivals, rows = ["SSE", "ES-FEM", "P1, smoothed afterwards", "P2"], []
        for case, curves in accuracy.items():
            rows.append([TITLES[case], *(gain(curves[name], *curves["P1"][-1]) for name in rivals)])
        text.append(table(["Less time than P1 for its finest error", *rivals], rows))
    for cell, runs in results.get("messages", {}).items():
        rows = [
            [
                ranks,
                r["neighbours"],
                r["strangers"],
                r["messages"],
                round(r["bytes"] / 1e3),
                f"{r['arrays'] / 1e6:.1f}",
            ]
            for ranks, r in runs.items()
        ]
        head = ["Neighbours", "Other partners", "Messages", "kB sent", "Peak of arrays, MB"]
        text.append(table([f"Ranks, {cell}", *head], rows))
    return "\n".join(text)


def plot_accuracy(accuracy: dict, path: Path) -> None:
    """Draw error against time."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
    for axis, (case, curves) in zip(axes.flat, accuracy.items()):
        for (name, curve), marker in zip(curves.items(), "ox^sD"):
            axis.loglog(
                *np.transpose(curve), marker=marker, label=name, lw=1 + 1.5 * (name == "SSE")
            )
        axis.set(title=TITLES[case], xlabel="seconds", ylabel="relative energy error")
        axis.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=100)


def plot_cost(cost: dict, path: Path) -> None:
    """Draw the main ratios."""
    names = ["Constructor and solve", "Krylov steps", "Peak memory", "Hyperelastic Newton step"]
    names += ["One shell product", "Assembled matrix"]
    figure, axis = plt.subplots(figsize=(9, 3.5), layout="constrained")
    for i, (cell, measured) in enumerate(cost.items()):
        values = [float(_cost_rows(measured)[name][:-1]) for name in names]
        axis.bar(np.arange(len(names)) + 0.2 * i - 0.3, values, 0.2, label=cell)
    axis.axhline(1, color="black", lw=1)
    axis.set_xticks(range(len(names)), [name.replace(" ", "\n", 1) for name in names])
    axis.set_ylabel("SSE / stock")
    axis.legend()
    figure.savefig(path, dpi=100)
