"""The strain-smoothed element (SSE) method for FEniCSx."""

from dolfinx_sse import _compat

_compat.require_dolfinx()

# ruff: noqa: E402
from dolfinx_sse._assemble import apply_lifting, assemble_matrix, assemble_scalar, assemble_vector
from dolfinx_sse._forms import form
from dolfinx_sse._linear import LinearProblem
from dolfinx_sse._mixed import solve_mixed
from dolfinx_sse._nonlinear import NonlinearProblem
from dolfinx_sse._smoothing import Smoothing

__all__ = [
    "LinearProblem",
    "NonlinearProblem",
    "Smoothing",
    "apply_lifting",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "form",
    "solve_mixed",
]
