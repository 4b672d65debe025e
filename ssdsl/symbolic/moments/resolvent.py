"""(I − T z)⁻¹ for a numeric T, at many points z at once."""

import numpy as np

_LARGEST_DENSE = 24  # states; past this, sparse factors repay the import of scipy's


class Resolvent:
    """Multiplies arrays of shape (points, states, columns). `cells` are T's rows and columns."""

    def __init__(self, cells: np.ndarray, values: np.ndarray, size: int, z: np.ndarray) -> None:
        self._is_dense = size <= _LARGEST_DENSE
        if self._is_dense:
            T = np.zeros((size, size))
            T[tuple(cells)] = values
            self._matrices = np.eye(size) - z[:, None, None] * T
        else:
            from scipy.sparse import csc_array, identity
            from scipy.sparse.linalg import splu

            rows, columns = (cells[:, None] + size * np.arange(len(z))[:, None]).reshape(2, -1)
            total = size * len(z)
            steps = csc_array((np.outer(z, values).ravel(), (rows, columns)), (total, total))
            try:
                self._factors = splu(identity(total, format="csc") - steps)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from error

    def times(self, right: np.ndarray) -> np.ndarray:
        if self._is_dense:
            return np.linalg.solve(self._matrices, right)
        return self._sparsely(right, "N")

    def transposed_times(self, right: np.ndarray) -> np.ndarray:
        if self._is_dense:
            return np.linalg.solve(self._matrices.swapaxes(1, 2), right)
        return self._sparsely(right, "T")

    def _sparsely(self, right: np.ndarray, how: str) -> np.ndarray:
        stacked = right.reshape(-1, right.shape[-1]).astype(complex)
        return self._factors.solve(stacked, how).reshape(right.shape)
