"""The meshes and problems that the benchmarks share."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem

import dolfinx_sse as sse

DIM = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
FOLDER = Path(__file__).parents[1] / "build" / "benchmarks"
KRYLOV = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
REPEATS = 3
MU, LAMBDA = 1 / 2.6, 0.3 / (1.3 * 0.4)  # E = 1 and nu = 0.3; plane strain in 2D


def seconds(work: Callable[[], object]) -> float:
    """Return the wall time of the slowest rank."""
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    work()
    return MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)


def in_turns(rivals: dict[str, Callable[[], object]], repeats: int = REPEATS) -> dict:
    """Return the times of each rival."""
    rounds = [[seconds(work) for work in rivals.values()] for _ in range(repeats)]
    return dict(zip(rivals, zip(*rounds)))


def lattice(
    cell: str, counts: tuple[int, ...], cross: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells and nodes of a shaken lattice with unit spacing, in random order.

    Simplices are Delaunay's; in 3D, of the body-centred lattice. With `cross`, the middle planes
    stay flat.
    """
    random, sizes = np.random.default_rng(0), np.array(counts)
    index = np.indices(sizes + 1).reshape(len(sizes), -1).T
    origins = index[(index < sizes).all(axis=1)]
    x = np.vstack([index, origins + 0.5]) if cell == "tetrahedron" else index.astype(float)
    shake = 0.12 if cell == "tetrahedron" else 0.25
    x += ((x > 0) & (x < sizes) & ~(cross & (2 * x == sizes))) * random.uniform(
        -shake, shake, x.shape
    )
    if cell in ("triangle", "tetrahedron"):
        cells = scipy.spatial.Delaunay(x).simplices
    else:
        steps = np.array(list(itertools.product((0, 1), repeat=len(sizes))))
        cells = np.ravel_multi_index(tuple((origins[:, None] + steps).T), sizes + 1).T
    order = random.permutation(len(x))
    return np.argsort(order)[random.permutation(cells)], x[order]


def distribute(cell: str, cells: np.ndarray, x: np.ndarray) -> dolfinx.mesh.Mesh:
    """Make a mesh on all ranks from the arrays of the first."""
    mine = slice(0 if MPI.COMM_WORLD.rank else None)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(DIM[cell],))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[mine], element, x[mine])


def unit_box(cell: str, unknowns: float) -> dolfinx.mesh.Mesh:
    """Return an irregular unit square or cube with about that many displacements."""
    dim = DIM[cell]
    n = round((unknowns / dim / (1 + (cell == "tetrahedron"))) ** (1 / dim) - 0.6)
    path = FOLDER / f"{cell}_{n}.npz"
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(path, *lattice(cell, (n,) * dim))
    MPI.COMM_WORLD.Barrier()
    cells, x = np.load(path).values()
    return distribute(cell, cells, x / n)


def stress(gradient: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Hooke's law."""
    identity = ufl.Identity(gradient.ufl_shape[0])
    return 2 * MU * ufl.sym(gradient) + LAMBDA * ufl.tr(gradient) * identity


def rigid_modes(V: fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the rigid-body modes, for stock GAMG."""
    x = fem.Function(V)
    x.x.array[:] = V.tabulate_dof_coordinates()[:, : V.value_size].ravel()
    return PETSc.NullSpace().createRigidBody(x.x.petsc_vec)


class Block:
    """An elastic body that is clamped at x = 0 and bends under its weight."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int = 1) -> None:
        dim = mesh.geometry.dim
        self.V = V = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
        u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = ufl.inner(stress(ufl.grad(u)), ufl.sym(ufl.grad(self.v))) * ufl.dx
        self.L = -0.02 * self.v[dim - 1] * ufl.dx
        root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(np.zeros(dim), root, V)]

    def rubber(self, u: fem.Function) -> ufl.Form:
        """Return the residual of the same body as a neo-Hookean solid."""
        F = ufl.Identity(len(u)) + ufl.grad(u)
        log_J = ufl.ln(ufl.det(F))
        energy = MU / 2 * ufl.inner(F, F) - MU * log_J + LAMBDA / 2 * log_J**2
        return ufl.derivative(energy * ufl.dx(degree=2), u, self.v) - self.L

    def stock(self, modes: bool = True, **options: object) -> dolfinx.fem.petsc.LinearProblem:
        """Return DOLFINx's problem with CG and GAMG, with or without rigid-body modes."""
        prefix = "tuned_" if options else "stock_"
        problem = dolfinx.fem.petsc.LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            petsc_options_prefix=prefix,
            petsc_options=KRYLOV | options,
        )
        if modes:
            problem.A.setNearNullSpace(rigid_modes(self.V))
        return problem

    def smoothed(self, method: str = "sse", **options: object) -> sse.LinearProblem:
        """Return this package's problem."""
        return sse.LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            petsc_options_prefix="sse_",
            petsc_options=options,
            smoothing=method,
        )
