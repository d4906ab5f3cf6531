"""Each demo runs as a user would run it, and its numbers are right."""

import re

import numpy as np
import pytest
from commands import ROOT, python

NUMBER = r"(?<![\w.])[-+]?\d+\.?\d*(?:e[-+]\d+)?"


class Printout:
    def __init__(self, name, folder, ranks):
        self.text = python(ROOT / "demos" / f"{name}.py", ranks=ranks, cwd=folder)
        assert list(folder.glob(f"output/{name}*.png"))

    def rows(self, label):
        """The numbers after a label, in each line that starts with it."""
        rests = re.findall(rf"^ *{re.escape(label)}(?! \+ )(.*)$", self.text, re.MULTILINE)
        return [np.array(re.findall(NUMBER, rest), float) for rest in rests]

    def __getitem__(self, label):
        return self.rows(label)[0]


@pytest.fixture(params=[1, pytest.param(2, marks=[pytest.mark.mpiexec, pytest.mark.slow])])
def ranks(request):
    return request.param


@pytest.mark.mpiexec
def test_plate_with_hole(folder):
    errors = Printout("plate_with_hole", folder, ranks=2)
    assert errors["displacement (L2)"][1] < errors["displacement (L2)"][0] / 5
    assert errors["stress (energy norm)"][1] < errors["stress (energy norm)"][0] / 2 < 3
    assert errors["peak stress"][1] < errors["peak stress"][0]
    assert (folder / "output" / "plate_with_hole.pvd").exists()


@pytest.mark.mpiexec
def test_a_picture_that_cannot_be_written_ends_all_ranks(folder):
    (folder / "output").touch()
    demo = ROOT / "demos" / "plate_with_hole.py"
    assert "FileExistsError" in python(demo, ranks=2, cwd=folder, status=1, limit=60)


def test_thermal_inclusion(folder, ranks):
    errors = Printout("thermal_inclusion", folder, ranks)
    assert errors["SSE"][0] < 0.5
    assert errors["Smoothed across"][0] > 100


def test_modal_analysis_meets_nafems_fv32(folder, ranks):
    stock, smoothed = Printout("modal_analysis", folder, ranks)["largest"]
    assert smoothed < 0.5 < stock


def test_newmark(folder, ranks):
    printed = Printout("newmark", folder, ranks)
    assert printed["Energy drift of SSE"][1] < 1e-10
    stock, smoothed = (printed[f"Largest difference of {name}"][0] for name in ("P1", "SSE"))
    assert smoothed < 10 < 50 < stock


def test_nafems_le10(folder, ranks):
    printed = Printout("nafems_le10", folder, ranks)
    stock, smoothed, quadratic = (abs(printed[name][2]) for name in ("P1", "SSE", "P2"))
    assert quadratic < 1
    assert smoothed < 6 < 20 < stock


def test_incompressible_cook(folder, ranks):
    printed = Printout("incompressible_cook", folder, ranks)
    assert printed["SSE + NS"][1:4].tolist() == [6.3229, 7.2180, 7.5510]
    assert printed["SSE + NS"][-1] == pytest.approx(printed["P2"][-1], rel=0.01)


def test_rubber_pad(folder, ranks):
    printed = Printout("rubber_pad", folder, ranks)
    assert printed["SSE + NS"] == pytest.approx(printed["Taylor-Hood"], rel=0.03)
    assert printed["P1"][0] > 2 * printed["Taylor-Hood"][0]


def test_plastic_cylinder(folder, ranks):
    reached = Printout("plastic_cylinder", folder, ranks)["SSE + NS"][0]
    assert reached == pytest.approx(2 / 3**0.5 * 240 * np.log(2), rel=0.002)


# From a separate SciPy implementation: u_x(A) at N = 4 and 16, and E_e at N = 2, 4, 8 and 16.
BLOCK = {
    "FEM T3": (-3.5944451e-3, -4.0102839e-3, 0.4073, 0.2797, 0.1682, 0.0962),
    "NS-FEM T3": (-4.3584859e-3, -4.0837109e-3, 0.4036, 0.2420, 0.1373, 0.0767),
    "ES-FEM T3": (-3.8784258e-3, -4.0423504e-3, 0.3598, 0.2196, 0.1215, 0.0671),
    "SSE T3": (-3.9858419e-3, -4.0527460e-3, 0.3394, 0.1974, 0.1073, 0.0587),
    "FEM PL-Q4": (-3.7715378e-3, -4.0269761e-3, 0.3816, 0.2344, 0.1330, 0.0737),
    "CS-FEM Q4": (-3.9195111e-3, -4.0411696e-3, 0.3627, 0.2149, 0.1204, 0.0664),
    "ES-FEM Q4": (-3.8718870e-3, -4.0421569e-3, 0.3628, 0.2091, 0.1150, 0.0630),
    "SSE Q4": (-4.0884850e-3, -4.0628612e-3, 0.3304, 0.1758, 0.0938, 0.0506),
}


def test_paper_block(folder, ranks):
    printed = Printout("paper_block", folder, ranks)
    assert printed["Reference: u_x(A)"][0] == -4.0541e-3
    energy = {}
    for name in (*BLOCK, "FEM BL-Q4"):
        displacement, energy[name] = printed.rows(f"{name:10}regular")
        if name in BLOCK:
            assert tuple(displacement[[1, 3]]) == BLOCK[name][:2]
            assert energy[name] == pytest.approx(BLOCK[name][2:], rel=0.01)
    for name in energy.keys() - {"SSE T3", "SSE Q4"}:
        assert (energy[f"SSE {name[-2:]}"] < energy[name]).all()

    table = np.array(printed.rows("regular"))  # N, four errors, three ratios to the paper's
    assert table[:, 1:5].argmin(axis=1).tolist() == [2] * 8
    assert (table[:4, 5:].min(), table[:4, 5:].max()) == (7.69, 8.08)
    assert (table[4:, 5::2].min(), table[4:, 5::2].max()) == (7.30, 7.41)
