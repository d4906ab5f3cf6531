# # A plate with a hole
#
# An infinite plate with a circular hole is pulled along x. Kirsch's solution gives the traction on
# the outer edges of a quarter model, and a stress of 3 at the top of the hole. Stock DOLFINx and
# SSE solve it from the same mesh, forms and options.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)

import common
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sse

plate = common.read_mesh("plate_with_hole")
V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
E, nu = 1000.0, 0.3
mu, kappa = E / (2 + 2 * nu), (3 - nu) / (1 + nu)


def sigma(u):
    return 2 * mu * ufl.sym(ufl.grad(u)) + E * nu / (1 - nu**2) * ufl.div(u) * ufl.Identity(2)


x, y = ufl.SpatialCoordinate(plate)
r = ufl.sqrt(x**2 + y**2)
cos, sin = x / r, y / r
cos3, sin3 = 4 * cos**3 - 3 * cos, 3 * sin - 4 * sin**3
ux = r * (kappa + 1) * cos + 2 / r * ((1 + kappa) * cos + cos3) - 2 / r**3 * cos3
uy = r * (kappa - 3) * sin + 2 / r * ((1 - kappa) * sin + sin3) - 2 / r**3 * sin3
exact = ufl.as_vector([ux, uy]) / (8 * mu)

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
outside = common.boundary(plate, lambda x: np.isclose(x[:2].max(axis=0), 4))
a = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(sigma(exact) * ufl.FacetNormal(plate), v) * outside(degree=4)
bcs = common.symmetry(V, 0, 1)
# -

# Only the module differs between the two solves. The SSE stress comes from the problem's smoothing,
# since `sigma(uh)` by itself is not smoothed.

# +
given = {"bcs": bcs, "petsc_options": common.DIRECT}
stock = dolfinx.fem.petsc.LinearProblem(a, L, petsc_options_prefix="fem_", **given)
smoothed = dolfinx_sse.LinearProblem(a, L, petsc_options_prefix="sse_", **given)

u_fem, u_sse = stock.solve(), smoothed.solve()
stress_fem = common.unsmoothed(sigma(u_fem), plate)
stress_sse = smoothed.smoothing.interpolate(sigma(u_sse))
# -

# The errors are relative to the exact solution.


# +
def size(u):
    return common.integral(ufl.inner(u, u) * ufl.dx(degree=4)) ** 0.5


def energy(s):
    return (
        common.integral(((1 + nu) * ufl.inner(s, s) - nu * ufl.tr(s) ** 2) * ufl.dx(degree=4))
        ** 0.5
    )


stresses = (stress_fem, stress_sse)
errors = {
    "displacement (L2)": [size(uh - exact) / size(exact) for uh in (u_fem, u_sse)],
    "stress (energy norm)": [energy(s - sigma(exact)) / energy(sigma(exact)) for s in stresses],
    "peak stress": [abs(common.at_node(s, 0, 1)[0] / 3 - 1) for s in stresses],
}
common.say(f"{2 * V.dofmap.index_map.size_global} unknowns on {common.comm.size} ranks\n")
common.say(f"{'Error in':22}{'FEM':>8}{'SSE':>8}")
for name, (first, second) in errors.items():
    common.say(f"{name:22}{first:8.2%}{second:8.2%}")
common.say()

fields = {"Stock FEM": stress_fem, "SSE": stress_sse, "Exact": sigma(exact)}
figure, axes = common.panels(3)
common.draw(
    axes, {n: common.unsmoothed(s[0, 0], plate) for n, s in fields.items()}, r"$\sigma_{xx}$"
)
for axis in axes:
    axis.set(xlim=(0, 2.2), ylim=(0, 2.2))
common.save(figure, "plate_with_hole")
common.save_for_paraview("plate_with_hole", u=u_sse, stress=stress_sse, stress_fem=stress_fem)
