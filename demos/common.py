"""What the demos share: supports, values at points, and pictures."""

import sys
import time
import traceback
from pathlib import Path

from mpi4py import MPI

import basix
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

comm = MPI.COMM_WORLD
MESHES = Path(__file__).parent / "meshes"
OUTPUT = Path("output")
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
matplotlib.use("Agg")


def _abort(*error: object) -> None:
    """End all ranks, which would wait for one that fails alone, as in writing a picture."""
    traceback.print_exception(*error)
    sys.stderr.flush()
    time.sleep(1)  # or mpiexec may end before it has passed the message on
    comm.Abort(1)


if comm.size > 1:
    sys.excepthook = _abort


def say(text: str = "") -> None:
    """Print on the first rank."""
    if comm.rank == 0:
        print(text, flush=True)


def read_mesh(name: str) -> mesh.Mesh:
    """Read one of the meshes that `meshes/make_meshes.py` wrote."""
    with io.XDMFFile(comm, MESHES / f"{name}.xdmf", "r", io.XDMFFile.Encoding.ASCII) as file:
        return file.read_mesh()


def hold(
    V: fem.FunctionSpace, axis: int, where: object, value: object = 0.0, dim: int = -1
) -> fem.DirichletBC:
    """Fix one component on the boundary facets, or entities of dimension `dim`, at a place."""
    dim %= V.mesh.topology.dim
    entities = mesh.locate_entities_boundary(V.mesh, dim, where)
    V.mesh.topology.create_connectivity(dim, V.mesh.topology.dim)
    return fem.dirichletbc(
        value, fem.locate_dofs_topological(V.sub(axis), dim, entities), V.sub(axis)
    )


def symmetry(V: fem.FunctionSpace, *axes: int) -> list[fem.DirichletBC]:
    """Rollers on the planes through the origin that are normal to some axes."""
    return [hold(V, axis, lambda x, axis=axis: np.isclose(x[axis], 0)) for axis in axes]


def clamp(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Fix all components at x = 0."""
    return [hold(V, axis, lambda x: np.isclose(x[0], 0)) for axis in range(V.mesh.geometry.dim)]


def boundary(body: mesh.Mesh, where: object) -> ufl.Measure:
    """The measure ds on a part of the boundary."""
    dim = body.topology.dim - 1
    facets = np.sort(mesh.locate_entities_boundary(body, dim, where))
    return ufl.ds(1, domain=body, subdomain_data=mesh.meshtags(body, dim, facets, 1))


def integral(form: ufl.Form) -> float:
    """Integrate over all ranks, with no smoothing."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def unsmoothed(expr: ufl.core.expr.Expr, body: mesh.Mesh) -> fem.Function:
    """Interpolate in each cell, as one does with stock DOLFINx."""
    f = fem.Function(fem.functionspace(body, ("DG", 1, expr.ufl_shape)))
    f.interpolate(fem.Expression(expr, f.function_space.element.interpolation_points))
    return f


def at_node(f: fem.Function, *point: float) -> np.ndarray:
    """The mean of the values that the cells around a node have there."""
    V = f.function_space
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : len(point)]
    values = f.x.array.reshape(-1, V.dofmap.bs)[np.flatnonzero(np.isclose(x, point).all(axis=1))]
    return np.vstack(comm.allgather(values)).mean(axis=0).squeeze()


def _faces(f: fem.Function, u: fem.Function | None) -> np.ndarray:
    """Return x, y and `f` at the corners of the visible faces, from back to front."""
    body, dim = f.function_space.mesh, f.function_space.mesh.topology.dim
    x = ufl.SpatialCoordinate(body) if u is None else ufl.SpatialCoordinate(body) + u
    corners = fem.Expression(ufl.as_vector([*x, f]), basix.geometry(body.basix_cell()))
    cells = np.arange(body.topology.index_map(dim).size_local)
    data = np.vstack(comm.allgather(corners.eval(body, cells)))
    nodes = body.geometry.input_global_indices[body.geometry.dofmaps[0][cells]]
    local = np.array(basix.topology(body.basix_cell())[2])
    local = local if local.shape[1] == 3 else local[:, [0, 1, 3, 2]]
    faces = data[:, local].reshape(-1, local.shape[1], dim + 1)
    if dim == 2:
        return faces
    names = np.sort(np.vstack(comm.allgather(nodes))[:, local].reshape(len(faces), -1))
    _, first, count = np.unique(names, axis=0, return_index=True, return_counts=True)
    view = np.array([[0.8, -0.6, 0], [0.3, 0.4, 0.87], [0.52, 0.7, -0.5]])  # right, up, away
    faces = faces[first[count == 1]]
    faces[..., :3] = faces[..., :3] @ view.T
    return faces[np.argsort(-faces[..., 2].mean(axis=1))][..., [0, 1, 3]]


def _paint(axis: plt.Axes, faces: np.ndarray, colours: plt.cm.ScalarMappable) -> None:
    """Draw each face as small triangles of one colour each, and then its outline."""
    sides, n = faces.shape[1], int(np.clip((4e4 / len(faces)) ** 0.5 / 2, 1, 6))
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(n) for j in range(n - i)]
    down = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i in range(n) for j in range(n - i - 1)]
    centres = faces.mean(axis=1, keepdims=True)
    spokes = np.stack([faces - centres, np.roll(faces, 1, axis=1) - centres], axis=2)
    small = centres[:, None, None] + np.einsum("tvk,fskd->fstvd", np.array(up + down) / n, spokes)
    small = small.reshape(len(faces), -1, 3, 3)[:, :, [0, 1, 2, 2][:sides]]
    polygons = np.concatenate([small, faces[:, None]], axis=1)
    fill = colours.to_rgba(polygons[:, :, :3, 2].mean(axis=2))
    fill[:, -1] = 0
    edges = fill.copy()
    edges[:, -1] = (0, 0, 0, 0.45 * (len(faces) < 2e4))
    polygons, fill, edges = (a.reshape(-1, *a.shape[2:]) for a in (polygons, fill, edges))
    axis.add_collection(
        PolyCollection(polygons[..., :2], facecolors=fill, edgecolors=edges, lw=0.3)
    )
    axis.autoscale()
    axis.set_aspect("equal")
    axis.set_axis_off()


def draw(
    axes: list[plt.Axes],
    fields: dict[str, fem.Function],
    label: str,
    moved: list[fem.Function] | None = None,
    limits: tuple[float, float] | None = None,
) -> None:
    """Draw scalar fields on one colour scale, on bodies that may be `moved`. Collective."""
    faces = [_faces(f, u) for f, u in zip(fields.values(), moved or [None] * len(fields))]
    values = np.concatenate([each[..., 2].ravel() for each in faces])
    colours = plt.cm.ScalarMappable(plt.Normalize(*limits or (values.min(), values.max())), "turbo")
    for axis, title, each in zip(axes, fields, faces):
        _paint(axis, each, colours)
        axis.set_title(title)
    axes[0].figure.colorbar(colours, ax=axes, label=label, shrink=0.8)


def panels(columns: int, rows: int = 1, size: tuple[float, float] = (3.6, 3.4)) -> tuple:
    """A figure and a flat list of its axes."""
    inches = (size[0] * columns + 0.6, size[1] * rows)
    figure, axes = plt.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)
    return figure, list(axes.flat)


def save(figure: Figure, name: str) -> None:
    """Write a picture into the output folder."""
    if comm.rank == 0:
        OUTPUT.mkdir(exist_ok=True)
        figure.savefig(OUTPUT / f"{name}.png", dpi=100)
    say(f"Wrote {OUTPUT / name}.png")


def save_for_paraview(name: str, **fields: fem.Function) -> None:
    """Write fields of one mesh into one file."""
    with io.VTKFile(comm, OUTPUT / f"{name}.pvd", "w") as file:
        copies = [unsmoothed(f, f.function_space.mesh) for f in fields.values()]
        for copy, title in zip(copies, fields):
            copy.name = title
        file.write_function(copies)
    say(f"Wrote {OUTPUT / name}.pvd")
