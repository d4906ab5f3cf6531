"""Reading a user's Gmsh or XDMF file with its groups, for the demo `own_mesh`."""

import codecs
import dataclasses
import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, io, mesh

comm = MPI.COMM_WORLD
CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


class InputError(Exception):
    """A fault in what the user gave. It is raised on all ranks."""


@dataclasses.dataclass
class Arrays:
    """A file's cells and nodes, and the vertices of the entities in each (dimension, name)."""

    cell: str
    cells: np.ndarray
    x: np.ndarray
    groups: dict[tuple[int, str], np.ndarray]


@dataclasses.dataclass
class Model:
    """A distributed mesh, and the local entities of each (dimension, name)."""

    mesh: mesh.Mesh
    groups: dict[tuple[int, str], np.ndarray]

    def _find(self, dim: int, name: str, kind: str) -> np.ndarray:
        if (dim, name) not in self.groups:
            known = ", ".join(repr(n) for d, n in self.groups if d == dim) or "none"
            raise InputError(f"There is no group of {kind} {name!r}. The file has: {known}.")
        return self.groups[dim, name]

    def cells(self, name: str) -> np.ndarray:
        """Return the cells of a group."""
        return self._find(self.mesh.topology.dim, name, "cells")

    def facets(self, name: str) -> np.ndarray:
        """Return the facets of a group."""
        return self._find(self.mesh.topology.dim - 1, name, "facets")

    def surface_measure(self, names: list[str]) -> ufl.Measure:
        """Return ds with a subdomain for each of some groups, which may overlap."""
        topology, parts = self.mesh.topology, []
        outside = mesh.exterior_facet_indices(topology)
        for name in names:
            facets = self.facets(name)
            facets = facets[facets < topology.index_map(topology.dim - 1).size_local]
            if comm.allreduce(not np.isin(facets, outside).all(), MPI.LOR):
                raise InputError(f"The loaded group {name!r} has facets inside the body.")
            kind = fem.IntegralType.exterior_facet
            parts.append(fem.compute_integration_domains(kind, topology, facets))
        return ufl.Measure("ds", self.mesh, subdomain_data=list(enumerate(parts)) or None)

    def regions(self, *moduli: fem.Function) -> mesh.MeshTags:
        """Return a tag for each distinct material."""
        rows = np.column_stack([f.x.array for f in moduli])
        known = np.unique(np.vstack(comm.allgather(np.unique(rows, axis=0))), axis=0)
        labels = np.unique(np.vstack([known, rows]), axis=0, return_inverse=True)[1][len(known) :]
        cells = np.arange(len(rows), dtype=np.int32)
        return mesh.meshtags(self.mesh, self.mesh.topology.dim, cells, labels.astype(np.int32))


def _one_cell_type(names: list[str]) -> str:
    if len(names) > 1:
        raise InputError(f"The mesh mixes {' and '.join(names)} cells. Remesh with one cell type.")
    if names[0] not in CELLS:
        raise InputError(
            f"The mesh has {names[0]} cells. Use first-order {', '.join(CELLS)} cells."
        )
    return names[0]


def _in_basix_order(vertices: np.ndarray, dim: int) -> np.ndarray:
    """Gmsh and XDMF go around a quadrilateral; Basix goes row by row."""
    tensor = dim > 1 and vertices.shape[1] == 2**dim
    return vertices[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]] if tensor else vertices


def _as_gmsh_writes(content: bytes) -> bytes:
    """Undo what an editor or a shell on Windows may have done to a text file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    is_binary = content[:40].split()[2:3] == [b"1"]
    return content if is_binary else b"\n".join([*content.splitlines(), b""])


def _read_msh(path: Path) -> Arrays:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"A .msh file needs Gmsh (pip install gmsh): {error}") from error
    # Gmsh would run any other file as a script, and also an .opt file that lies beside it.
    content = _as_gmsh_writes(path.read_bytes())
    if not content.startswith(b"$MeshFormat"):
        raise InputError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat.")
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "copy.msh").write_bytes(content)
            gmsh.merge(str(Path(folder, "copy.msh")))
        return _from_gmsh(gmsh, path)
    finally:
        gmsh.finalize()


def _from_gmsh(gmsh: ModuleType, path: Path) -> Arrays:
    data = gmsh.model.mesh
    dim = max((d for d in range(4) if len(data.getElementTypes(d))), default=0)
    if dim < 2:
        raise InputError(f"{path} has no 2D or 3D cells. Put the body in a physical group too.")
    names = {2: "triangle", 3: "quadrilateral", 4: "tetrahedron", 5: "hexahedron"}
    types = data.getElementTypes(dim)
    cell = _one_cell_type([names.get(t) or data.getElementProperties(t)[0] for t in types])
    numbers, x, _ = data.getNodes()
    order = np.argsort(numbers)

    def vertices(d: int, entities: list[int]) -> np.ndarray:
        width = basix.cell.subentity_types(basix.CellType[cell])[d][0]
        found = [nodes for entity in entities for nodes in data.getElements(d, entity)[2]]
        places = order[
            np.searchsorted(numbers, np.concatenate([numbers[:0], *found]), sorter=order)
        ]
        return _in_basix_order(places.reshape(-1, len(basix.geometry(width))), d)

    groups = {}
    for d, number in gmsh.model.getPhysicalGroups(dim - 1) + gmsh.model.getPhysicalGroups(dim):
        members = vertices(d, gmsh.model.getEntitiesForPhysicalGroup(d, number))
        for name in filter(None, (gmsh.model.getPhysicalName(d, number), str(number))):
            groups[d, name] = members
    return Arrays(cell, vertices(dim, [-1]), x.reshape(-1, 3), groups)


def _read_xdmf(path: Path, more: list[Path]) -> Arrays:
    """The first grid is the mesh, and every integer attribute of cells or facets makes groups."""
    topology = ET.parse(path).find(".//Grid/Topology")
    if topology is None:
        raise InputError(f"{path} has no mesh.")
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind == "mixed":
        raise InputError(f"{path} mixes cell types. Write the cells, of one type, on their own.")
    cell, groups, body = _one_cell_type([kind]), {}, None
    for source in (path, *more):
        tree = ET.parse(source)
        in_hdf5 = any(item.get("Format") == "HDF" for item in tree.iter("DataItem"))
        encoding = io.XDMFFile.Encoding.HDF5 if in_hdf5 else io.XDMFFile.Encoding.ASCII
        with io.XDMFFile(MPI.COMM_SELF, source, "r", encoding) as file:
            grids = tree.findall("Domain/Grid[Topology]")
            body = body or file.read_mesh(name=grids[0].get("Name"))
            for dim in range(CELLS[cell]):
                body.topology.create_connectivity(dim, CELLS[cell])
            for grid in grids:
                for label in grid.findall("Attribute[@Center='Cell']")[:1]:
                    tags = file.read_meshtags(body, grid.get("Name"), label.get("Name"))
                    for number in np.unique(tags.values):
                        members = mesh.entities_to_geometry(body, tags.dim, tags.find(number))
                        groups[tags.dim, str(number)] = members
    return Arrays(cell, body.geometry.dofmaps[0], body.geometry.x, groups)


def _read(path: Path, more: list[Path]) -> Arrays:
    for each in (path, *more):
        if not each.is_file():
            raise InputError(f"There is no file {each}.")
    if path.suffix.lower() not in (".msh", ".xdmf") or (more and path.suffix.lower() == ".msh"):
        raise InputError(f"{path} must be a .msh file, or an .xdmf file with any --tags.")
    arrays = _read_msh(path) if path.suffix.lower() == ".msh" else _read_xdmf(path, more)
    if CELLS[arrays.cell] == 2 and np.ptp(arrays.x[:, 2]) > 1e-10 * np.ptp(arrays.x, axis=0).max():
        raise InputError(
            f"{path} has only a surface, which is not in a plane z = constant. For a solid, mesh "
            "the volume and put it in a physical group."
        )
    # Old Gmsh files repeat a cell for each group that it is in.
    first = np.unique(np.sort(arrays.cells), axis=0, return_index=True)[1]
    return dataclasses.replace(arrays, cells=arrays.cells[np.sort(first)])


def read_model(path: Path, more: list[Path]) -> Model:
    """Read on the first rank, and distribute. Collective."""
    arrays = head = None
    if comm.rank == 0:
        try:
            arrays = _read(path, more)
            head = (
                arrays.cell,
                arrays.cells.shape[1],
                {k: v.shape[1] for k, v in arrays.groups.items()},
            )
        except Exception as error:  # Gmsh raises nothing more specific.
            head = str(error) if isinstance(error, InputError) else f"Cannot read {path}: {error}"
    if isinstance(head := comm.bcast(head), str):
        raise InputError(head)

    cell, width, widths = head
    dim = CELLS[cell]
    empty = {key: np.empty((0, size)) for key, size in widths.items()}
    arrays = arrays or Arrays(cell, np.empty((0, width)), np.empty((0, 3)), empty)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    body = mesh.create_mesh(comm, arrays.cells.astype(np.int64), element, arrays.x[:, :dim].copy())
    body.topology.create_connectivity(dim - 1, dim)
    groups = {}
    for (d, name), members in arrays.groups.items():
        ones = np.ones(len(members), np.int32)
        local, ones = io.distribute_entity_data(body, d, members.astype(np.int64), ones)
        body.topology.create_connectivity(d, 0)
        found = mesh.meshtags_from_entities(
            body, d, graph.adjacencylist(local.astype(np.int32)), ones
        )
        groups[d, name] = found.indices.copy()
    return Model(body, groups)
