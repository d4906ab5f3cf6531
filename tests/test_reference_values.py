"""Every digit of values from a separate serial SciPy implementation of the methods."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import WORLD
from models import (
    DIRECT,
    Elastic,
    arguments,
    at_node,
    clamp,
    constant,
    cook,
    function,
    integral,
    plane,
    side,
    solve,
    strain,
    vector_space,
)

import dolfinx_sse as sse

CANTILEVER = {
    ("triangle", "none"): (3.713429, 4.253336, 4.373148),
    ("triangle", "es"): (4.409632, 4.465416, 4.471711),
    ("triangle", "ns"): (4.978543, 4.605134, 4.533810),
    ("triangle", "sse"): (4.572203, 4.503450, 4.488204),
    ("quadrilateral", "none"): (4.159497, 4.390903, 4.436977),
    ("quadrilateral", "cs"): (4.430903, 4.463539, 4.469704),
    ("quadrilateral", "es"): (4.322527, 4.438735, 4.459153),
    ("quadrilateral", "sse"): (4.540165, 4.492939, 4.483119),
}
COOK = {
    ("triangle", "none"): (11.251992, 17.331163, 21.592150),
    ("triangle", "es"): (18.819257, 22.936107, 23.748230),
    ("triangle", "ns"): (25.784768, 24.675140, 24.148172),
    ("triangle", "sse"): (21.249747, 23.543381, 23.872773),
    ("quadrilateral", "none"): (16.555802, 21.247523, 23.168363),
    ("quadrilateral", "cs"): (19.408113, 22.534757, 23.565649),
    ("quadrilateral", "es"): (21.292943, 23.436148, 23.842384),
    ("quadrilateral", "sse"): (23.805073, 24.035639, 23.986494),
}
INCOMPRESSIBLE = {
    ("triangle", "none", "none"): (2.0849, 2.1246, 2.2598),
    ("triangle", "sse", "sse"): (2.6765, 4.3849, 6.3711),
    ("triangle", "sse", "ns"): (6.3229, 7.2180, 7.5510),
    ("quadrilateral", "sse", "ns"): (7.1631, 7.5065, 7.6526),
}
BEAM = {
    ("tetrahedron", "none"): (1.033730, 1.560087),
    ("tetrahedron", "fs"): (1.261981, 1.708331),
    ("tetrahedron", "es"): (1.775399, 1.936957),
    ("tetrahedron", "ns"): (2.744250, 2.176512),
    ("tetrahedron", "sse"): (2.107781, 2.023268),
    ("hexahedron", "cs"): (1.845965, 1.923276),
    ("hexahedron", "es"): (1.772076, 1.923752),
    ("hexahedron", "sse"): (2.129330, 2.022306),
}


@pytest.mark.parametrize(("cell", "method"), CANTILEVER)
def test_timoshenko_cantilever(cell, method):
    E, nu, P, I = 3e7, 0.3, 1000, 144

    def root(x):
        y = x[1]
        return P / (E * I) * np.array([y * (2 + nu) * (y**2 - 36) / 6, -24 * nu * y**2])

    for n, expected in zip((4, 8, 12), CANTILEVER[cell, method]):
        beam = mesh.create_rectangle(WORLD, [[0, -6], [48, 6]], [4 * n, n], mesh.CellType[cell])
        V, y = vector_space(beam), ufl.SpatialCoordinate(beam)[1]
        model = Elastic(V, E, nu)
        L = ufl.inner(-P * (36 - y**2) / (2 * I), model.v[1]) * side(beam, plane(0, 48))
        bc = fem.dirichletbc(function(V, root), fem.locate_dofs_geometrical(V, plane(0, 0)))
        uh = solve(model.a, L, [bc], smoothing=method)
        energy = integral(ufl.inner(model.stress(uh), strain(uh)) / 2 * ufl.dx, method)
        assert energy == pytest.approx(expected, abs=5e-7)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(("cell", "method"), COOK)
def test_cook_membrane(cell, method):
    for n, expected in zip((4, 8, 16), COOK[cell, method]):
        V = vector_space(cook(cell, n))
        model = Elastic(V, 1, 1 / 3)
        L = ufl.inner(constant(V, 1 / 16), model.v[1]) * side(V.mesh, plane(0, 48))
        uh = solve(model.a, L, [clamp(V)], smoothing=method)
        assert at_node(uh, (48, 52))[1] == pytest.approx(expected, abs=5e-7)


@pytest.mark.ranks(2, every=3)
@pytest.mark.parametrize("options", [DIRECT, None], ids=["direct", "default"])
@pytest.mark.parametrize(("cell", "method", "volumetric"), INCOMPRESSIBLE)
def test_nearly_incompressible_cook_membrane(cell, method, volumetric, options):
    E, nu = 250, 0.4999
    for n, expected in zip((8, 16, 32), INCOMPRESSIBLE[cell, method, volumetric]):
        V = vector_space(cook(cell, n))
        mu, K = constant(V, E / (2 + 2 * nu)), constant(V, E / (3 - 6 * nu))
        u, v = arguments(V)
        dilation = ufl.inner(ufl.div(u), ufl.div(v))
        a = 2 * mu * (ufl.inner(strain(u), strain(v)) - dilation / 3) * ufl.dx
        a += K * dilation * ufl.dx(metadata={"smoothing": volumetric})
        L = ufl.inner(constant(V, 100 / 16), v[1]) * side(V.mesh, plane(0, 48))
        uh = solve(a, L, [clamp(V)], options, smoothing=sse.Smoothing(V, method))
        assert at_node(uh, (48, 60))[1] == pytest.approx(expected, abs=5e-5)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(("cell", "method"), BEAM)
def test_beam_in_3d_with_the_default_solver(cell, method):
    for n, expected in zip((2, 4), BEAM[cell, method]):
        beam = mesh.create_box(WORLD, [[0, 0, 0], [5, 1, 1]], [5 * n, n, n], mesh.CellType[cell])
        model = Elastic(vector_space(beam), 1000, 0.3)
        uh = solve(model.a, model.load((0, 0, -1)), [clamp(model.V)], None, smoothing=method)
        assert integral(-uh[2] * ufl.dx) == pytest.approx(expected, abs=5e-7)
