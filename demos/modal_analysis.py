# # Natural frequencies with SLEPc
#
# NAFEMS FV32 is a tapered membrane that is clamped at its root. The stiffness matrix is assembled
# by hand and goes to SLEPc as any other does. The mass has no gradient, so it is the stock one.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)
from slepc4py import SLEPc

import common
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sse as sse

membrane = mesh.create_rectangle(common.comm, [[0, -1], [10, 1]], [32, 12])
x = membrane.geometry.x
x[:, 1] *= 2.5 - 0.2 * x[:, 0]
V = fem.functionspace(membrane, ("Lagrange", 1, (2,)))
E, nu, rho = 200e9, 0.3, 8000

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sigma = E / (1 - nu**2) * ((1 - nu) * ufl.sym(ufl.grad(u)) + nu * ufl.div(u) * ufl.Identity(2))
stiffness, mass = ufl.inner(sigma, ufl.grad(v)) * ufl.dx, rho * ufl.inner(u, v) * ufl.dx
bcs = common.clamp(V)

K_sse = sse.assemble_matrix(sse.form(stiffness), bcs)
K_fem = dolfinx.fem.petsc.assemble_matrix(fem.form(stiffness), bcs)
M = dolfinx.fem.petsc.assemble_matrix(fem.form(mass), bcs, diag=0)
for matrix in (K_sse, K_fem, M):
    matrix.assemble()
# -

# With no mass on the Dirichlet rows, their eigenvalues are infinite, and shift-and-invert about
# zero finds the lowest real ones.


# +
def modes(K, count=6):
    solver = SLEPc.EPS().create(common.comm)
    solver.setOperators(K, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    solver.setTarget(0)
    solver.solve()
    shapes = [fem.Function(V) for _ in range(count)]
    values = [solver.getEigenpair(i, shape.x.petsc_vec) for i, shape in enumerate(shapes)]
    return np.sqrt(np.real(values)) / (2 * np.pi), shapes


published = np.array([44.623, 130.03, 162.70, 246.05, 379.90, 391.44])
(stock, _), (smoothed, shapes) = modes(K_fem), modes(K_sse)
common.say(f"{'NAFEMS, Hz':>10}{'FEM':>9}{'SSE':>9}")
for f, first, second in zip(published, stock, smoothed):
    common.say(f"{f:10.2f}{first / f - 1:+9.2%}{second / f - 1:+9.2%}")
errors = [np.abs(f / published - 1).max() for f in (stock, smoothed)]
common.say(f"{'largest':>10}{errors[0]:9.2%}{errors[1]:9.2%}")

for shape in shapes:
    shape.x.petsc_vec.scale(1 / shape.x.petsc_vec.norm(3))  # the maximum norm
    shape.x.scatter_forward()
sizes = {
    f"{f:.1f} Hz": common.unsmoothed(ufl.sqrt(s**2), membrane) for f, s in zip(smoothed, shapes)
}
figure, axes = common.panels(3, 2, size=(3.4, 2.1))
common.draw(axes, sizes, "displacement", moved=shapes)
common.save(figure, "modal_analysis")
