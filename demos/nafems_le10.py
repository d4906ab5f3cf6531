# # NAFEMS LE10 on tetrahedra
#
# A thick elliptic plate carries 1 MPa on its top. NAFEMS gives $\sigma_{yy} = -5.38$ MPa at the
# top of the inner edge on the x axis. Stock P1, SSE and stock P2 solve it on one Gmsh mesh.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)

import common
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sse as sse

plate = common.read_mesh("le10")
E, nu = 210e3, 0.3
top = common.boundary(plate, lambda x: np.isclose(x[2], 0.3))


def sigma(u):
    return E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(3))


def rim(x):
    return np.isclose((x[0] / 3.25) ** 2 + (x[1] / 2.75) ** 2, 1)


def create_problem(library, degree):
    V = fem.functionspace(plate, ("Lagrange", degree, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [*common.symmetry(V, 0, 1), common.hold(V, 0, rim), common.hold(V, 1, rim)]
    bcs.append(common.hold(V, 2, lambda x: rim(x) & np.isclose(x[2], 0), dim=1))
    a, L = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx, -v[2] * top
    return library.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="le10_", petsc_options=common.DIRECT
    )


# -

# The stress at the node is the mean over the cells around it. The plate's deflection there is a
# second measure, which does not depend on so few cells.

# +
problems = {
    "P1": create_problem(dolfinx.fem.petsc, 1),
    "SSE": create_problem(sse, 1),
    "P2": create_problem(dolfinx.fem.petsc, 2),
}
stresses = {}
common.say(f"{'':4}{'unknowns':>9}{'stress':>9}{'error':>8}{'deflection, mm':>16}")
for name, problem in problems.items():
    uh = problem.solve()
    if name == "SSE":
        stresses[name] = problem.smoothing.interpolate(sigma(uh)[1, 1])
    else:
        stresses[name] = common.unsmoothed(sigma(uh)[1, 1], plate)
    stress, deflection = (common.at_node(f, 2, 0, 0.3) for f in (stresses[name], uh))
    error, sag = stress / -5.38 - 1, 1e3 * deflection[2]
    common.say(f"{name:4}{problem.x.size:9}{stress:9.3f}{error:+8.1%}{sag:16.4f}")

figure, axes = common.panels(3, size=(3.6, 2.8))
common.draw(axes, stresses, r"$\sigma_{yy}$, MPa", limits=(-6, 6))
common.save(figure, "nafems_le10")
