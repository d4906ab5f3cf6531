"""The demo that takes a user's own file."""

import re
import runpy
import sys

import numpy as np
import pytest
from commands import ROOT, python
from dolfinx import io, mesh
from meshes import WORLD, distorted, halves

DEMO = ROOT / "demos" / "own_mesh.py"
BAR = "--material 1,0 --material stiff=4,0 --fix wall --pressure end=-2"


def write_msh(path, dim=2, recombine=(), order=1, version=4.1):
    """Two unit blocks in a row. The wall and the stiff block are each in two groups."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    assert not gmsh.isInitialized()  # or an earlier model would be meshed too
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    model = gmsh.model
    make = model.occ.addRectangle if dim == 2 else lambda *a: model.occ.addBox(*a, 1)
    model.occ.fragment(*([(dim, make(x, 0, 0, 1, 1))] for x in (0, 1)))
    model.occ.synchronize()
    for name, x in (("wall", 0), ("also wall", 0), ("joint", 1), ("end", 2)):
        found = model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)
        model.addPhysicalGroup(dim - 1, [tag for _, tag in found], name=name)
    model.addPhysicalGroup(dim, [1, 2], name="all")
    model.addPhysicalGroup(dim, [2], name="stiff")
    if recombine:
        model.mesh.setTransfiniteAutomatic([(dim, tag) for tag in recombine], recombine=True)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    model.mesh.generate(dim)
    model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.syspath_prepend(DEMO.parent)
    monkeypatch.chdir(folder)

    def run(path, options):
        monkeypatch.setattr(sys, "argv", [str(DEMO), str(path), *options.split()])
        runpy.run_path(str(DEMO))
        return largest(capsys.readouterr().out)

    return run


def largest(output):
    return [float(number) for number in re.findall(r"Largest .*: (\S+)", output)]


@pytest.mark.parametrize(
    "kind", [{}, {"version": 2.2}, {"recombine": (1, 2)}, {"dim": 3, "recombine": (1, 2)}]
)
def test_bars_in_series_from_gmsh(run, folder, kind):
    assert run(write_msh(folder / "bar.msh", **kind), BAR) == pytest.approx([2.5, 2], rel=1e-5)
    assert (folder / "output" / "bar.png").exists()


def test_a_file_that_windows_has_saved(run, folder):
    path = write_msh(folder / "bar.msh")
    path.write_text(path.read_text().replace("\n", "\r\n", 20), encoding="utf-16")
    assert run(path, BAR) == pytest.approx([2.5, 2], rel=1e-5)


@pytest.mark.mpiexec
def test_tetrahedra_on_two_ranks(folder):
    output = python(DEMO, write_msh(folder / "bar.msh", 3), *BAR.split(), ranks=2, cwd=folder)
    assert largest(output) == pytest.approx([2.5, 2], rel=1e-5)
    output = python(DEMO, "none.msh", *BAR.split(), ranks=2, cwd=folder, status=1)
    assert output.count("There is no file none.msh") == 1


def test_xdmf(run, folder):
    body = distorted("quadrilateral", straight=True)
    ends = mesh.locate_entities_boundary(body, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    facets = mesh.meshtags(
        body, 1, ends, np.int32(1) + (mesh.compute_midpoints(body, 1, ends)[:, 0] > 0.5)
    )
    facets.name = "facets"
    with io.XDMFFile(WORLD, folder / "bar.xdmf", "w") as file:
        file.write_mesh(body)
        for tags in (halves(body), facets):
            file.write_meshtags(tags, body.geometry)
    options = "--material 1=1,0 --material 2=4,0 --fix 1 --traction 2=2,0"
    assert run(folder / "bar.xdmf", options) == pytest.approx([1.25, 2], rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ({}, BAR + " --fix floor", "no group of facets 'floor'.*'wall'"),
        ({}, BAR + " --material end=1,0", "no group of cells 'end'.*'stiff'"),
        ({}, BAR.replace("--fix wall", ""), "3 rigid motion"),
        ({}, BAR.replace("wall", "wall=x"), "1 rigid motion"),
        ({}, BAR.replace("--material 1,0", ""), "no material"),
        ({}, BAR.replace("4,0", "4,0.5"), "nu < 0.5"),
        ({}, BAR.replace("end", "joint"), "inside the body"),
        ({}, BAR + " --traction end=1,2,3", "2 finite number"),
        ({"recombine": (1,)}, BAR, "mixes triangle and quadrilateral"),
        ({"order": 2}, BAR, "first-order"),
    ],
)
def test_faults_are_named(run, folder, kind, options, message):
    with pytest.raises(SystemExit, match=message):
        run(write_msh(folder / "bar.msh", **kind), options)


@pytest.mark.parametrize("name", ["bar.msh", "bar.xdmf", "bar.stl"])
def test_a_file_that_is_no_mesh(run, folder, name):
    (folder / name).write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(SystemExit, match=name):
        run(folder / name, BAR)
