"""Manufactured solutions converge at order 1 in energy and 2 in L2."""

import itertools

import numpy as np
import pytest
import scipy.spatial
import ufl
from dolfinx import fem
from meshes import create, distorted
from models import Elastic, arguments, boundary_dofs, integral, problem, strain, vector_space
from ufl import cos, div, exp, grad, inner, pi, sin

pytestmark = pytest.mark.ranks(2)


def errors(V, exact, energy, force, weight=1, method="sse"):
    """Return the energy and L2 errors. `energy(u, du, v, dv)` is the bilinear density."""
    (u, v), dx = arguments(V), ufl.dx(degree=4)
    g = fem.Function(V)
    g.interpolate(fem.Expression(exact, V.element.interpolation_points))
    a, L = energy(u, grad(u), v, grad(v)) * weight * dx, inner(force, v) * weight * dx
    solved = problem(a, L, [fem.dirichletbc(g, boundary_dofs(V))], None, smoothing=method)
    uh = solved.solve()
    e, de = uh - exact, solved.smoothing.interpolate(grad(uh)) - grad(exact)
    return np.sqrt([integral(f * weight * dx) for f in (energy(e, de, e, de), inner(e, e))])


def wave(x):
    return ufl.as_vector([x[0] * sin(pi * x[1] + x[0]), cos(pi * x[0]) * exp(x[1])])


def elastic(V, exact, law, **options):
    force = -div(law(strain(exact)))
    return errors(V, exact, lambda u, du, v, dv: inner(law(ufl.sym(du)), dv), force, **options)


def poisson(mesh, x):
    V, exact = fem.functionspace(mesh, ("Lagrange", 1)), wave(x)[1]
    return errors(V, exact, lambda u, du, v, dv: inner(du, dv), -div(grad(exact)))


def graded(mesh, x):
    model = Elastic(vector_space(mesh))
    return elastic(model.V, wave(x), lambda eps: exp(2 * x[0] + x[1]) * model.hooke(eps))


def orthotropic(mesh, x):
    def law(eps):
        normal = ufl.as_matrix([[10, 0.4], [0.4, 1]]) * ufl.diag_vector(eps)
        return ufl.as_matrix([[normal[0], 0.8 * eps[0, 1]], [0.8 * eps[0, 1], normal[1]]])

    return elastic(vector_space(mesh), wave(x), law)


def axisymmetric(mesh, x):
    r, exact = x[0], wave(x)

    def stress(u, du):
        pressure = ufl.tr(du) + u[0] / r
        return 2 * ufl.sym(du) + pressure * ufl.Identity(2), 2 * u[0] / r + pressure

    def energy(u, du, v, dv):
        in_plane, hoop = stress(u, du)
        return inner(in_plane, dv) + inner(hoop, v[0] / r)

    in_plane, hoop = stress(exact, grad(exact))
    force = (ufl.as_vector([hoop, 0]) - div(r * in_plane)) / r
    return errors(vector_space(mesh), exact, energy, force, weight=r)


@pytest.mark.ranks(2, every=3)
@pytest.mark.parametrize("case", [poisson, graded, orthotropic, axisymmetric])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_orders_in_2d(cell, case):
    meshes = [distorted(cell, n) for n in (12, 48)]
    coarse, fine = (case(mesh, ufl.SpatialCoordinate(mesh)) for mesh in meshes)
    energy, l2 = np.log(coarse / fine) / np.log(4)
    assert energy > 0.95
    assert l2 > 1.9


def delaunay_cube(n):
    """Delaunay tetrahedra on a shaken body-centred lattice."""
    corners = np.array(list(itertools.product(range(n + 1), repeat=3)), float)
    x = np.vstack([corners, corners[(corners < n).all(axis=1)] + 0.5]) / n
    x += ((x > 0) & (x < 1)) * np.random.default_rng(n).uniform(-0.2, 0.2, x.shape) / n
    return create("tetrahedron", scipy.spatial.Delaunay(x).simplices.astype(np.int64), x)


def test_unstructured_tetrahedra():
    def energy_error(mesh, method):
        model, x = Elastic(vector_space(mesh)), ufl.SpatialCoordinate(mesh)
        exact = ufl.as_vector(
            [sin(pi * x[(i + 1) % 3]) * cos(x[i] + 2 * x[(i + 2) % 3]) for i in range(3)]
        )
        return elastic(model.V, exact, model.hooke, method=method)[0]

    coarse, fine = delaunay_cube(5), delaunay_cube(10)
    error = energy_error(fine, "sse")
    assert np.log2(energy_error(coarse, "sse") / error) > 0.95
    assert error < 0.55 * energy_error(fine, "none")
