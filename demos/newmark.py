# # Newmark time stepping
#
# A load is put on the tip of a cantilever at once, and the beam swings about its static deflection.
# The trapezoidal rule conserves energy, provided that the last step's stiffness in `L` is smoothed
# just as the one in `a` is. The matrix and its factors are set up once.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)

import common
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sse as sse

beam = mesh.create_rectangle(common.comm, [[0, -0.5], [10, 0.5]], [40, 4])
E, nu, dt, steps = 1e4, 0.3, 0.1, 120
load = fem.Constant(beam, (0.0, -1.0))
tip = common.boundary(beam, lambda x: np.isclose(x[0], 10))


def stiffness(u, v):
    sigma = (1 - nu) * ufl.sym(ufl.grad(u)) + nu * ufl.div(u) * ufl.Identity(2)
    return E / (1 - nu**2) * ufl.inner(sigma, ufl.grad(v)) * ufl.dx


def swing(library, degree):
    """Return the tip's deflections, the last state and the problem."""
    V = fem.functionspace(beam, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    last, velocity = fem.Function(V), fem.Function(V)
    F = 2 / dt**2 * ufl.inner(u - last - dt * velocity, v) * ufl.dx
    F += stiffness((u + last) / 2, v) - ufl.inner(load, v) * tip
    problem = library.LinearProblem(
        *ufl.system(F),
        bcs=common.clamp(V),
        petsc_options_prefix="beam_",
        petsc_options=common.DIRECT,
    )
    deflections = [0.0]
    for _ in range(steps):
        new = problem.solve().x.array
        velocity.x.array[:] = 2 / dt * (new - last.x.array) - velocity.x.array
        last.x.array[:] = new
        deflections.append(common.at_node(last, 10, 0)[1])
    return np.array(deflections), last, velocity, problem


curves = {"P2": swing(dolfinx.fem.petsc, 2)[0], "P1": swing(dolfinx.fem.petsc, 1)[0]}
curves["SSE"], u, velocity, problem = swing(sse, 1)
# -

# The strain energy is a smoothed functional. With the kinetic energy it equals the load's work.

# +
stored = sse.form(0.5 * (stiffness(u, u) + velocity**2 * ufl.dx), problem.smoothing)
work = common.integral(ufl.inner(load, u) * tip)
drift = abs(common.comm.allreduce(sse.assemble_scalar(stored)) / work - 1)
common.say(f"Energy drift of SSE after {steps} steps: {drift:.1e}")
for name in ("P1", "SSE"):
    error = np.abs(curves[name] - curves["P2"]).max() / np.abs(curves["P2"]).max()
    common.say(f"Largest difference of {name} from P2: {error:.1%}")

figure, (axis,) = common.panels(1, size=(7, 3.2))
for (name, curve), style in zip(curves.items(), ("k-", "C0--", "C3--")):
    axis.plot(dt * np.arange(steps + 1), curve, style, label=name)
axis.set(xlabel="time", ylabel="tip deflection")
figure.legend(loc="outside right")
common.save(figure, "newmark")
