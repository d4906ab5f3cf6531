"""How strains, stresses and tangents at the integration points are laid out in memory."""

import dataclasses

import numpy as np


def padded(size: int) -> int:
    """Round up to the length of a SIMD vector."""
    return 1 << (size - 1).bit_length()


def real_parts(array: np.ndarray) -> list[tuple[complex, np.ndarray]]:
    """Split an array into real ones, each with its factor, 1 or 1j. The kernels are real."""
    if np.iscomplexobj(array):
        return [(1, np.ascontiguousarray(array.real)), (1j, np.ascontiguousarray(array.imag))]
    return [(1, np.ascontiguousarray(array))]


@dataclasses.dataclass(frozen=True)
class Jet:
    """The layout of the first derivatives of u at a point.

    Attributes:
        values: Whether u itself follows its derivatives.
        symmetric: Whether du_a/dx_i and du_i/dx_a add up in one slot, as in Voigt's notation.
    """

    bs: int
    dim: int
    values: bool = False
    symmetric: bool = False

    @property
    def slots(self) -> np.ndarray:
        """The slot of du_a/dx_i, and of u_a for i = dim; shape (bs, dim + values)."""
        slots = np.arange(self.bs * self.dim).reshape(self.bs, self.dim)
        if self.symmetric:
            upper = np.triu_indices(self.dim)
            slots[upper] = slots.T[upper] = np.arange(len(upper[0]))
        if self.values:
            return np.column_stack([slots, slots.max() + 1 + np.arange(self.bs)])
        return slots

    @property
    def size(self) -> int:
        """The number of slots."""
        gradient = self.dim * (self.dim + 1) // 2 if self.symmetric else self.bs * self.dim
        return gradient + self.bs * self.values

    @property
    def macros(self) -> dict[str, object]:
        """The macros of jet.h."""
        sizes = {"BS": self.bs, "DIM": self.dim, "SLOTS": self.size, "WIDTH": padded(self.size)}
        return {**sizes, "VALUES": self.values, "SLOT_TABLE": self.slots}

    def allocate_matrices(self, count: int) -> np.ndarray:
        """Return `count` zero matrices, with room after the last for a SIMD load to overrun."""
        length = count * self.size**2
        return np.zeros(length + padded(self.size))[:length].reshape(count, self.size, self.size)


@dataclasses.dataclass(frozen=True, eq=False)
class Tangent:
    """A real matrix D at each integration point, from the trial jet to the test jet.

    Attributes:
        columns: The distinct matrices, transposed; from `Jet.allocate_matrices`.
        index: The matrix of the first point of each cell.
        stride: 1 if each further point has the next matrix, 0 if it has the same.
    """

    jet: Jet
    columns: np.ndarray
    index: np.ndarray
    stride: int

    def at_points(self, num_points: int) -> np.ndarray:
        """Return the matrix of each point; shape (cells, num_points)."""
        return self.index[:, None] + self.stride * np.arange(num_points, dtype=np.int32)

    def transposed(self) -> "Tangent":
        """Return the tangent of the transposed operator."""
        columns = self.jet.allocate_matrices(len(self.columns))
        columns[:] = self.columns.transpose(0, 2, 1)
        return dataclasses.replace(self, columns=columns)

    def cell_means(self, num_points: int) -> "Tangent":
        """Return the tangent that has the mean over each cell's points at all of them."""
        if not self.stride:
            return self
        columns = self.jet.allocate_matrices(len(self.index))
        self.columns.reshape(-1, num_points, *columns.shape[1:]).mean(axis=1, out=columns)
        return Tangent(self.jet, columns, np.arange(len(self.index), dtype=np.int32), 0)
