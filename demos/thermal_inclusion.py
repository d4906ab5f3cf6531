# # An inclusion under thermal load
#
# A stiff ceramic core in a polymer disc is cooled, so that the polymer shrinks onto it. The form
# has one integral for each material, and that is all SSE needs to stop smoothing at the interface.

# +
from mpi4py import MPI  # noqa: F401 (the DOLFINx wheels need it first)

import common
import ufl
from dolfinx import fem, io, mesh

import dolfinx_sse as sse

with io.XDMFFile(
    common.comm, common.MESHES / "inclusion.xdmf", "r", io.XDMFFile.Encoding.ASCII
) as f:
    disc = f.read_mesh()
    tags = f.read_meshtags(disc, "cell_tags")
V = fem.functionspace(disc, ("Lagrange", 1, (2,)))
dx = ufl.Measure("dx", domain=disc, subdomain_data=tags)

CORE, RING, cooling = 1, 2, -100
materials = {CORE: (300e3, 0.2, 5e-6), RING: (3e3, 0.35, 60e-6)}  # E in MPa, nu and alpha


def sigma(u, E, nu, alpha):
    elastic = ufl.sym(ufl.grad(u)) - alpha * cooling * ufl.Identity(2)
    return E / (1 - nu**2) * ((1 - nu) * elastic + nu * ufl.tr(elastic) * ufl.Identity(2))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = ufl.system(sum(ufl.inner(sigma(u, *m), ufl.grad(v)) * dx(t) for t, m in materials.items()))
bcs = common.symmetry(V, 0, 1)
# -

# The thermal strain puts a gradient of `v` into `L`, which is smoothed like those in `a`. For the
# stress, the moduli of both materials go into DG0 Functions.

# +
moduli = [fem.Function(fem.functionspace(disc, ("DG", 0))) for _ in range(3)]
for tag, values in materials.items():
    for modulus, value in zip(moduli, values):
        modulus.x.array[tags.find(tag)] = value
x = ufl.SpatialCoordinate(disc)


def radial_stress(smoothing):
    problem = sse.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="disc_", smoothing=smoothing)
    direction = x + ufl.as_vector([1e-12, 0])
    stress = sigma(problem.solve(), *moduli)
    return problem.smoothing.interpolate(ufl.dot(stress * direction, direction) / direction**2)


# -

# Lamé's solution has a uniform pressure in the core. To show what the interface is worth, the
# second solve puts all cells into one region.

# +
(E1, nu1, alpha1), (E2, nu2, alpha2) = materials.values()
pressure = (alpha1 - alpha2) * cooling / ((1 - nu1) / E1 + (10 / 8 + nu2) / E2)
one_region = mesh.meshtags(disc, 2, tags.indices, 0)
stresses = {
    "SSE": radial_stress("sse"),
    "Smoothed across": radial_stress(sse.Smoothing(V, regions=one_region)),
}
common.say(f"The core is under {pressure:.3f} MPa. Its stress is off, in the mean square, by:")
for name, stress in stresses.items():
    error = common.integral((stress / pressure + 1) ** 2 * dx(CORE)) / common.integral(1 * dx(CORE))
    common.say(f"{name:16}{error**0.5:9.2%}")

figure, axes = common.panels(2)
common.draw(axes, stresses, "radial stress, MPa", limits=(-1.3 * pressure, 0))
common.save(figure, "thermal_inclusion")
