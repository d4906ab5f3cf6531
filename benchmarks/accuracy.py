"""Energy error against time on simplices: `accuracy.py CASE SCALE`. It prints JSON."""

import json
import sys

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from bodies import LAMBDA, MU, Block, distribute, in_turns, lattice, seconds, stress, unit_box
from dolfinx import fem

import dolfinx_sse as sse

Case = tuple[dolfinx.mesh.Mesh, ufl.core.expr.Expr]


def smooth(unknowns: float, cell: str = "triangle") -> Case:
    """A product of waves."""
    mesh = unit_box(cell, unknowns)
    x = list(ufl.SpatialCoordinate(mesh))
    waves = [ufl.sin(ufl.pi * x[i - 1]) * ufl.cos(x[i] + 2 * x[i - 2]) for i in range(len(x))]
    return mesh, ufl.as_vector(waves)


def bending(unknowns: float) -> Case:
    """Timoshenko's cantilever, ten times as long as it is deep."""
    n = max(2, round((unknowns / 20) ** 0.5))
    cells, nodes = lattice("triangle", (10 * n, n))
    mesh = distribute("triangle", cells, nodes / n - [0, 0.5])
    (x, y), nu = ufl.SpatialCoordinate(mesh), LAMBDA / (LAMBDA + 2 * MU)
    along = y * ((60 - 3 * x) * x + (2 + nu) * (y**2 - 0.25))
    across = 3 * nu * y**2 * (10 - x) + (4 + 5 * nu) * x / 4 + (30 - x) * x**2
    return mesh, ufl.as_vector([along, -across])


def corner(unknowns: float) -> Case:
    """The first singular mode of a traction-free re-entrant right angle."""
    n = max(2, round((unknowns / 6) ** 0.5))
    cells, nodes = lattice("triangle", (2 * n, 2 * n), cross=True)
    used, cells = np.unique(cells[(nodes[cells].mean(axis=1) > n).any(axis=1)], return_inverse=True)
    turn = np.array([[1, -1], [1, 1]]) / 2**0.5
    mesh = distribute("triangle", cells.reshape(-1, 3), (nodes[used] / n - 1) @ turn)
    x, y = ufl.SpatialCoordinate(mesh)
    power, kappa = 0.544483736782464, (LAMBDA + 3 * MU) / (LAMBDA + MU)
    Q = -np.cos((power - 1) * 0.75 * np.pi) / np.cos((power + 1) * 0.75 * np.pi)
    angle = ufl.atan2(y, x)
    first, second = power * angle, (power - 2) * angle
    ux = (kappa - Q * (power + 1)) * ufl.cos(first) - power * ufl.cos(second)
    uy = (kappa + Q * (power + 1)) * ufl.sin(first) + power * ufl.sin(second)
    return mesh, (x**2 + y**2) ** (power / 2) * ufl.as_vector([ux, uy])


CASES = {
    "smooth": (smooth, 5e5, lambda x: np.full(x.shape[1], True)),
    "smooth_3d": (lambda n: smooth(n, "tetrahedron"), 2e5, lambda x: np.full(x.shape[1], True)),
    "bending": (bending, 5e5, lambda x: np.isclose(x[0], 0)),
    "corner": (corner, 5e5, lambda x: np.isclose(abs(x[0]) + abs(x[1]), 2**0.5)),
}


def measure(case: str, unknowns: float, degree: int) -> dict:
    """Return the time to a stress field, and its relative error, for the methods of a degree."""
    create, _, held = CASES[case]
    mesh, exact = create(unknowns / degree ** (2 + (case == "smooth_3d")))
    body, dim, sigma = Block(mesh, degree), mesh.geometry.dim, stress(ufl.grad(exact))
    g = fem.Function(body.V)
    g.interpolate(fem.Expression(exact, body.V.element.interpolation_points))
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, held)
    body.bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(body.V, dim - 1, facets))]
    if case == "bending":
        body.L = ufl.inner(sigma * ufl.FacetNormal(mesh), body.v) * ufl.ds
    else:
        body.L = ufl.inner(
            -ufl.div(sigma) if "smooth" in case else fem.Constant(mesh, (0.0, 0.0)), body.v
        ) * ufl.dx(degree=degree + 1)

    fields = {}

    def stock(modes: bool) -> None:
        fields["u"] = body.stock(modes).solve()
        fields[f"P{degree}"] = ufl.grad(fields["u"])

    def afterwards() -> None:
        fields["P1, smoothed afterwards"] = sse.Smoothing(body.V).interpolate(ufl.grad(fields["u"]))

    def smoothed(name: str, method: str) -> None:
        problem = body.smoothed(method)
        fields[name] = problem.smoothing.interpolate(ufl.grad(problem.solve()))

    modes = min((True, False), key=lambda modes: seconds(lambda: stock(modes)))
    rivals = {f"P{degree}": lambda: stock(modes)}
    if degree == 1:
        rivals["P1, smoothed afterwards"] = afterwards
        rivals["ES-FEM"] = lambda: smoothed("ES-FEM", "es")
        rivals["SSE"] = lambda: smoothed("SSE", "sse")
    times = {name: np.median(runs) for name, runs in in_turns(rivals).items()}
    if degree == 1:
        times["P1, smoothed afterwards"] += times["P1"]

    def norm(gradient: ufl.core.expr.Expr) -> float:
        energy = ufl.inner(stress(gradient), gradient) * ufl.dx(degree=2 * degree + 2)
        return fem.assemble_scalar(fem.form(energy)) ** 0.5

    whole = norm(ufl.grad(exact))
    return {name: (t, norm(fields[name] - ufl.grad(exact)) / whole) for name, t in times.items()}


if __name__ == "__main__":
    case, curves = sys.argv[1], {}
    for degree in (1, 2):
        measure(case, 1000, degree)
        for fraction in 0.25 ** np.arange(4, degree - 2, -1):
            unknowns = max(1000, fraction * CASES[case][1] * float(sys.argv[2]))
            for name, point in measure(case, unknowns, degree).items():
                curves.setdefault(name, []).append(point)
    print(json.dumps(curves))
