"""The operator against sections 3.1 and 3.2 of Lee and Park, written out cell by cell."""

from collections import defaultdict

import numpy as np
import pytest
from meshes import assert_close, create, dense, grid
from models import Elastic, vector_space

import dolfinx_sse as sse

NU = 0.3
D = np.array([[1, NU, 0], [NU, 1, 0], [0, 0, (1 - NU) / 2]]) / (1 - NU**2)


def triangle(corners, x):
    """Area and strain matrix of a triangle whose corners are weighted means of the nodes."""
    matrix = np.column_stack([np.ones(3), corners @ x])
    d_dx, d_dy = np.linalg.solve(matrix, corners)[1:]
    B = np.zeros((3, 2 * len(x)))
    B[0, 0::2] = B[2, 1::2] = d_dx
    B[1, 1::2] = B[2, 0::2] = d_dy
    return abs(np.linalg.det(matrix)) / 2, B


def paper_stiffness(loops, x):
    """`loops` has the vertices of each cell in order around it."""
    unit, n = np.eye(len(x)), loops.shape[1]
    edges = [[frozenset((loop[i], loop[(i + 1) % n])) for i in range(n)] for loop in loops]
    parts, at_edge = [], defaultdict(list)  # the triangle, or the subtriangle, at each edge
    for loop, own in zip(loops, edges):
        centre = unit[loop].mean(axis=0)
        corners = [unit[loop] if n == 3 else np.vstack([unit[list(e)], centre]) for e in own]
        parts.append([triangle(c, x) for c in corners])
        for edge, part in zip(own, parts[-1]):
            at_edge[edge].append(part)
    hat = {e: sum(A * B for A, B in two) / sum(A for A, _ in two) for e, two in at_edge.items()}

    K = 0
    for loop, own, part in zip(loops, edges, parts):
        for i in range(n):
            before, after = part[i - 1][0], part[i][0]
            bar = (before * hat[own[i - 1]] + after * hat[own[i]]) / (before + after)
            if n == 3:
                weight = after / 3
            else:
                signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
                r, s = signs[i] / np.sqrt(3)
                slopes = signs.T * [1 + signs[:, 1] * s, 1 + signs[:, 0] * r] / 4
                weight = abs(np.linalg.det(slopes @ x[loop]))
            K = K + weight * bar.T @ D @ bar
    return K


def both(cell, cells, x):
    V = vector_space(create(cell, cells, x))
    ours = dense(sse.assemble_matrix(sse.form(Elastic(V, nu=NU).a)), V)
    return ours, paper_stiffness(cells if cell == "triangle" else cells[:, [0, 1, 3, 2]], x)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("seed", range(3))
def test_triangles(seed):
    assert_close(*both("triangle", *grid("triangle", 4, seed=seed)))


@pytest.mark.ranks(2)
@pytest.mark.parametrize("seed", range(3))
def test_parallelograms(seed):
    cells, x = grid("quadrilateral", 4, jitter=0)
    shear = np.eye(2) + np.random.default_rng(seed).uniform(-0.4, 0.4, (2, 2))
    assert_close(*both("quadrilateral", cells, x ** [1.5, 0.7] @ shear))


def test_det_j_weights_fail_the_patch_test_on_distorted_quadrilaterals():
    cells, x = grid("quadrilateral", 4)
    inside = np.repeat(((x > 1e-9) & (x < 1 - 1e-9)).all(axis=1), 2)
    stretch = (x * [1, 0]).ravel()
    ours, paper = (np.abs(K @ stretch)[inside].max() for K in both("quadrilateral", cells, x))
    assert ours < 1e-14
    assert paper > 1e-4
