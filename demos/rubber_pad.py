# # A rubber pad on tetrahedra
#
# A pad that is bonded to two plates is squeezed by 15%. Its bulk modulus is 1,000 times its
# shear modulus. One eighth is modelled, with `"ns"` on the volumetric energy.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)
from petsc4py import PETSc

import basix.ufl
import common
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sse as sse

mu, kappa, squeeze = 1.0, 1000.0, 0.15
options = {**common.DIRECT, "snes_linesearch_type": "basic", "snes_error_if_not_converged": True}


def create_pad(n):
    return mesh.create_unit_cube(common.comm, n, n, n)


def kinematics(u):
    """Return the energy of distortion and the change of volume."""
    F = ufl.Identity(3) + ufl.grad(u)
    J = ufl.det(F)
    return mu / 2 * (J ** (-2 / 3) * ufl.inner(F, F) - 3), J - 1


def on_plate(x):
    return np.isclose(x[2], 1)


def squeeze_pad(library, energy, w, V):
    """Minimise the energy in steps. Return the force on the plate, from the residual."""
    drop = fem.Constant(V.mesh, 0.0)
    plate = common.hold(V, 2, on_plate, drop)
    bcs = [
        *common.symmetry(V, 0, 1, 2),
        common.hold(V, 0, on_plate),
        common.hold(V, 1, on_plate),
        plate,
    ]
    problem = library.NonlinearProblem(
        ufl.derivative(energy, w), w, bcs=bcs, petsc_options_prefix="pad_", petsc_options=options
    )
    for drop.value in np.linspace(0, -squeeze, 7)[1:]:
        problem.solve()
    residual = library.assemble_vector(problem.F)
    residual.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dofs, owned = plate.dof_indices()
    return -common.comm.allreduce(residual.array[dofs[:owned]].sum())


def displacement_model(library, volumetric):
    V = fem.functionspace(create_pad(8), ("Lagrange", 1, (3,)))
    u = fem.Function(V)
    distortion, swelling = kinematics(u)
    return u, squeeze_pad(library, distortion * ufl.dx + kappa / 2 * swelling**2 * volumetric, u, V)


u_fem, force_fem = displacement_model(dolfinx.fem.petsc, ufl.dx)
u_sse, force_sse = displacement_model(sse, ufl.dx(metadata={"smoothing": "ns"}))
# -

# The reference is stock DOLFINx with Taylor-Hood elements, on about as many displacements.

# +
pad = create_pad(4)
parts = [basix.ufl.element("P", "tetrahedron", k, shape=s) for k, s in ((2, (3,)), (1, ()))]
w = fem.Function(fem.functionspace(pad, basix.ufl.mixed_element(parts)))
u, p = ufl.split(w)
distortion, swelling = kinematics(u)
energy = (distortion - p * swelling - p**2 / (2 * kappa)) * ufl.dx(degree=2)
force_mixed = squeeze_pad(dolfinx.fem.petsc, energy, w, w.function_space.sub(0))

results = {
    "P1": (u_fem, force_fem),
    "SSE + NS": (u_sse, force_sse),
    "Taylor-Hood": (w.sub(0).collapse(), force_mixed),
}
common.say(f"{'':12}{'force':>8}{'bulge':>8}")
for name, (u, force) in results.items():
    common.say(f"{name:12}{force:8.3f}{common.at_node(u, 1, 0, 0)[0]:8.4f}")

moved = [u for u, _ in results.values()]
bulges = {
    f"{name}: force {force:.2f}": common.unsmoothed(
        ufl.sqrt(u[0] ** 2 + u[1] ** 2), u.function_space.mesh
    )
    for name, (u, force) in results.items()
}
figure, axes = common.panels(3, size=(3.4, 3))
common.draw(axes, bulges, "sideways displacement", moved)
common.save(figure, "rubber_pad")
