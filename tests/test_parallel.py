"""The number of ranks, the ghost mode and the partition change nothing."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import CELLS, ELEMENTS, WORLD, assert_close, distorted, gathered, halves
from models import DIRECT, Elastic, clamp, function, integral, plane, problem, roller, vector_space

import dolfinx_sse as sse


def results(cell, method, comm, layout, options=DIRECT):
    """Displacement, nodal stress and energy of a body with two regions."""
    mesh = distorted(cell, comm=comm, layout=layout)
    V = vector_space(mesh)
    model, S = Elastic(V), sse.Smoothing(V, method, regions=halves(mesh))
    bcs = [clamp(V), roller(V, 0, plane(0, 1), 0.1)]
    uh = problem(model.a, model.load(), bcs, options, smoothing=S).solve()
    ghosts = uh.x.array.copy()
    uh.x.scatter_forward()
    assert np.array_equal(ghosts, uh.x.array)
    nodal = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, 2 * V.value_shape)))
    S.interpolate(model.stress(uh), nodal)
    energy = integral(ufl.inner(model.stress(uh), ufl.grad(uh)) * ufl.dx, S)
    return gathered(uh), gathered(nodal), energy


def compare(cell, method, layout, options=DIRECT):
    serial = results(cell, method, MPI.COMM_SELF, "plain")
    for actual, expected in zip(results(cell, method, WORLD, layout, options), serial):
        assert_close(actual, expected, 1e-10)


@pytest.mark.ranks(2, 3, 4)
@pytest.mark.parametrize("layout", ["plain", "ghosts", "idle"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_sse_in_2d(cell, layout):
    compare(cell, "sse", layout)


@pytest.mark.ranks(3)
@pytest.mark.parametrize(("cell", "method"), ELEMENTS)
def test_every_element_on_scattered_cells_without_ghosts(cell, method):
    compare(cell, method, "scattered")


@pytest.mark.ranks(2)
@pytest.mark.parametrize("layout", ["ghosts", "idle", "scattered"])
@pytest.mark.parametrize("cell", CELLS)
def test_the_shell(cell, layout):
    compare(cell, "sse", layout, {"ksp_rtol": 1e-13})


@pytest.mark.ranks(2)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_the_subdivisions_of_a_mesh_that_leaves_a_rank_idle(cell):
    model = Elastic(vector_space(distorted(cell, layout="idle")))
    given = (model.a, model.load(), [clamp(model.V)])
    assert_close(sse.solve_mixed(*given).u.x.array, problem(*given).solve().x.array, 1e-10)


@pytest.mark.ranks(2)
def test_a_uniformly_refined_mesh():
    coarse = distorted("triangle")
    coarse.topology.create_entities(1)
    V = fem.functionspace(dolfinx.mesh.uniform_refine(coarse), ("Lagrange", 1))
    slope = sse.Smoothing(V).interpolate(function(V, lambda x: 2 * x[1]).dx(1))
    assert_close(slope.x.array, 2)


@pytest.mark.ranks(3)
def test_a_problem_on_some_of_the_ranks():
    group = WORLD.Split(WORLD.rank % 2)
    serial = results("triangle", "sse", MPI.COMM_SELF, "plain")[0]
    assert_close(results("triangle", "sse", group, "plain")[0], serial, 1e-10)
