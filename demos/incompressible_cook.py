# # Cook's membrane, nearly incompressible
#
# At $\nu = 0.4999$ in plane strain, P1 locks, and so does SSE alone. The cure is to smooth the
# volumetric term over vertices, which leaves one constraint for each node.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)

import common
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sse as sse

E, nu = 250, 0.4999
mu, K = E / (2 + 2 * nu), E / (3 - 6 * nu)


def solve(n, library, degree, volumetric):
    membrane = mesh.create_unit_square(common.comm, n, n)
    s, t = membrane.geometry.x.T[:2].copy()
    membrane.geometry.x.T[:2] = 48 * s, 44 * s + t * (44 - 28 * s)
    V = fem.functionspace(membrane, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dilation = ufl.div(u) * ufl.div(v)
    a = 2 * mu * (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - dilation / 3) * ufl.dx
    a += K * dilation * volumetric
    L = 100 / 16 * v[1] * common.boundary(membrane, lambda x: np.isclose(x[0], 48))
    return library.LinearProblem(
        a, L, bcs=common.clamp(V), petsc_options_prefix="cook_", petsc_options=common.DIRECT
    ).solve()


elements = {
    "P1": (dolfinx.fem.petsc, 1, ufl.dx),
    "SSE": (sse, 1, ufl.dx),
    "SSE + NS": (sse, 1, ufl.dx(metadata={"smoothing": "ns"})),
    "P2": (dolfinx.fem.petsc, 2, ufl.dx),
}
sizes = (4, 8, 16, 32, 64)
solutions = {name: [solve(n, *element) for n in sizes] for name, element in elements.items()}
# -

# The pressure must come from the smoothing that the volumetric term had. It oscillates from node
# to node, as with any equal-order pair. Cell means reduce that, but do not remove it.

# +
figure, axes = common.panels(3, size=(3.3, 3.4))
common.say("u_y at the top corner\n" + f"{'N':10}" + "".join(f"{n:8}" for n in sizes))
for name, fields in solutions.items():
    tips = [common.at_node(uh, 48, 60)[1] for uh in fields]
    common.say(f"{name:10}" + "".join(f"{tip:8.4f}" for tip in tips))
    axes[0].semilogx([uh.x.petsc_vec.size for uh in fields], tips, "o-", label=name)
axes[0].set(xlabel="unknowns", ylabel="$u_y$ at the top corner")
axes[0].legend()

uh = solutions["SSE + NS"][3]
S, pressure = sse.Smoothing(uh.function_space, "ns"), -K * ufl.div(uh)
means = fem.Function(fem.functionspace(S.V.mesh, ("DG", 0)))
fields = {
    "SSE + NS at the nodes": S.interpolate(pressure),
    "cell means": S.interpolate(pressure, means),
}
common.draw(axes[1:], fields, "pressure", moved=[uh, uh], limits=(-15, 15))
common.save(figure, "incompressible_cook")
