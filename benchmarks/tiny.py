"""A whole tiny script: `tiny.py MODULE`, where the module has a LinearProblem."""

import importlib
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * ufl.dx
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
library = importlib.import_module(sys.argv[1])
library.LinearProblem(a, v[1] * ufl.dx, bcs=[bc], petsc_options_prefix="tiny_").solve()
print("{}")
