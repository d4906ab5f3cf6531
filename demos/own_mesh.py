# # Your own mesh
#
# Linear elasticity on a Gmsh (`.msh`) or XDMF file, with physical groups named on the command line:
#
#     python demos/own_mesh.py part.msh --material steel=210e3,0.3 --fix wall --traction lug=0,-5,0
#
# A group is given by its name or its number. `--help` lists all options.

# +
import argparse
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import common
import numpy as np
import ufl
from dolfinx import fem
from mesh_files import InputError, Model, read_model

import dolfinx_sse as sse

parser = argparse.ArgumentParser(description="Linear elasticity with SSE on your own mesh.")
parser.add_argument("mesh", type=Path, help="a first-order .msh or .xdmf file")
for flag, form, text in [
    ("--material", "[GROUP=]E,NU", "of a group of cells, or of all others"),
    ("--fix", "GROUP[=xyz]", "hold a group of facets, in all or some directions"),
    ("--traction", "GROUP=X,Y[,Z]", "a force per area on a group of facets"),
    ("--pressure", "GROUP=P", "a pressure on a group of facets"),
    ("--weight", "[GROUP=]X,Y[,Z]", "a force per volume in a group of cells, or in all"),
]:
    parser.add_argument(flag, metavar=form, help=text, action="append", default=[])
parser.add_argument("--tags", type=Path, action="append", default=[], help="an .xdmf of more tags")
parser.add_argument("--plane-strain", action="store_true", help="in 2D, in place of plane stress")


def parse(text, count):
    """Split `GROUP=1,2` into the group, which may be empty, and its numbers."""
    group, _, values = text.rpartition("=")
    try:
        numbers = np.array(values.split(","), float)
    except ValueError:
        numbers = np.empty(0)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{text!r} must end in {count} finite number(s), with commas between.")
    return group, numbers


# -

# The moduli are DG0 Functions. Every cell must get a material.


# +
def read_materials(model: Model, texts):
    E, nu = (fem.Function(fem.functionspace(model.mesh, ("DG", 0))) for _ in range(2))
    for group, values in sorted((parse(text, 2) for text in texts), key=lambda m: bool(m[0])):
        if not (values[0] > 0 and -1 < values[1] < 0.5):
            raise InputError(f"A material needs E > 0 and -1 < nu < 0.5, not {values.tolist()}.")
        cells = model.cells(group) if group else slice(None)
        E.x.array[cells], nu.x.array[cells] = values
    if common.comm.allreduce(not E.x.array.all(), MPI.LOR):
        raise InputError("Some cells have no material. Give all others one with --material E,NU.")
    return E, nu


# -

# The supports must stop every rigid motion: those motions, taken at the fixed dofs, must be
# independent.


# +
def read_supports(model: Model, V, texts):
    dim, bcs = model.mesh.geometry.dim, []
    for group, _, axes in (text.partition("=") for text in texts):
        if not set(axes.lower()) <= set("xyz"[:dim]):
            raise InputError(f"--fix takes directions out of {'xyz'[:dim]!r}, not {axes!r}.")
        for axis in map("xyz".index, axes.lower() or "xyz"[:dim]):
            dofs = fem.locate_dofs_topological(V.sub(axis), dim - 1, model.facets(group))
            bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))

    x = V.tabulate_dof_coordinates()
    x -= common.comm.allreduce(x.sum(axis=0)) / common.comm.allreduce(len(x))
    x /= common.comm.allreduce(np.abs(x).max(initial=0), MPI.MAX)
    motions = [0 * x + axis for axis in np.eye(3)[:dim]]
    motions += [np.cross(axis, x) for axis in np.eye(3)[6 - 2 * dim :]]
    fixed = np.concatenate([np.empty(0, int), *(bc.dof_indices()[0] for bc in bcs)])
    held = np.array([motion[:, :dim].ravel()[fixed] for motion in motions])
    if free := len(held) - np.linalg.matrix_rank(common.comm.allreduce(held @ held.T), rtol=1e-12):
        raise InputError(f"The supports leave {free} rigid motion(s) free. Add --fix GROUP.")
    return bcs


def solve(given):
    model = read_model(given.mesh, given.tags)
    body, dim = model.mesh, model.mesh.geometry.dim
    V = fem.functionspace(body, ("Lagrange", 1, (dim,)))
    (E, nu), bcs = read_materials(model, given.material), read_supports(model, V, given.fix)
    plane_stress = dim == 2 and not given.plane_strain

    def sigma(u):
        lam = E * nu / (1 + nu) / (1 - nu if plane_stress else 1 - 2 * nu)
        s = E / (1 + nu) * ufl.sym(ufl.grad(u)) + lam * ufl.div(u) * ufl.Identity(dim)
        across = 0 if plane_stress else lam * ufl.div(u)
        return s if dim == 3 else ufl.as_matrix([[*s[0, :], 0], [*s[1, :], 0], [0, 0, across]])

    u, v, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(body)
    weight = fem.Function(fem.functionspace(body, ("DG", 0, (dim,))))
    for group, force in (parse(text, dim) for text in given.weight):
        weight.x.array.reshape(-1, dim)[model.cells(group) if group else slice(None)] += force
    loads = [(group, fem.Constant(body, t)) for group, t in (parse(t, dim) for t in given.traction)]
    loads += [(group, -p.item() * normal) for group, p in (parse(t, 1) for t in given.pressure)]
    if not (loads or given.weight):
        raise InputError("There is no load. Give --traction, --pressure or --weight.")
    ds = model.surface_measure([group for group, _ in loads])
    L = sum((ufl.dot(t, v) * ds(i) for i, (_, t) in enumerate(loads)), ufl.dot(weight, v) * ufl.dx)
    a = sum(sigma(u)[i, j] * v[i].dx(j) for i, j in np.ndindex(dim, dim)) * ufl.dx

    S = sse.Smoothing(V, regions=model.regions(E, nu))
    uh = sse.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="own_", smoothing=S).solve()
    mises = S.interpolate(ufl.sqrt(1.5 * ufl.inner(ufl.dev(sigma(uh)), ufl.dev(sigma(uh)))))
    moves = np.linalg.norm(uh.x.array.reshape(-1, dim), axis=1)
    for name, values in (("displacement", moves), ("von Mises stress", mises.x.array)):
        common.say(f"Largest {name}: {common.comm.allreduce(values.max(initial=0), MPI.MAX):.6g}")
    figure, axes = common.panels(1, size=(6, 4.5))
    common.draw(axes, {given.mesh.name: mises}, "von Mises stress")
    common.save(figure, given.mesh.stem)
    common.save_for_paraview(
        given.mesh.stem, u=uh, stress=S.interpolate(sigma(uh)), von_mises=mises
    )


try:
    solve(parser.parse_args())
except (InputError, ValueError, PETSc.Error) as error:
    sys.exit(f"Error: {error}" if common.comm.rank == 0 else 1)
