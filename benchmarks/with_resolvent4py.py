"""The leading mean resolvent gain by resolvent4py: MUMPS on the whole Hill matrix, and its SVD."""

import fem_meanres as fm

# isort: split
import numpy as np
import resolvent4py as r4
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from fem_meanres.algebra.matrices import multiply, whole_matrix

VECTORS, LOOPS = 1, 1  # of the randomized SVD: the fewest, and enough for the gain to 1e-4


def square_root(weight):
    """Return G with GᵀG = weight on the rows where it is not zero, as a triangle and an order."""
    kept = np.flatnonzero(weight.diagonal())
    factors = splu(
        weight[kept][:, kept].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    )
    triangle = sparse.diags_array(factors.U.diagonal() ** -0.5) @ factors.U
    return sparse.csr_array(triangle, dtype=complex), kept[np.argsort(factors.perm_c)]


class Weighted(r4.linear_operators.LinearOperator):
    """M_y^½ C 𝓟₀ᵀ (s𝓜 − 𝓗)⁻¹ 𝓟₀ B M_f^−½, whose singular values are the gains."""

    def __init__(self, lin, omega, harmonics):
        self.lin = lin
        hill = fm.HillOperator(lin, 1j * omega, harmonics).matrix.convert("aij", PETSc.Mat())
        self.inverse = r4.linear_operators.MatrixLinearOperator(hill, r4.create_mumps_solver(hill))
        rows = lin.states.local_size
        self.centre = slice(harmonics * rows, (harmonics + 1) * rows)
        self.G_f, self.f_order = square_root(whole_matrix(lin.input_weight, lin.inputs, lin.inputs))
        self.G_y, self.y_order = square_root(
            whole_matrix(lin.output_weight, lin.outputs, lin.outputs)
        )
        sizes = tuple((space.local_size, space.size) for space in (lin.outputs, lin.inputs))
        super().__init__(hill.getComm(), "Weighted", sizes)

    def check_if_real_valued(self):
        return False

    def _solved(self, action, block):
        X = self.inverse.create_left_bv(block.shape[1])
        whole = np.zeros((X.getSizes()[0][0], block.shape[1]), complex)
        whole[self.centre] = block
        return read(action(written(X, whole)))[self.centre]

    def apply_mat(self, X, Y=None):
        lin, x = self.lin, self.lin.inputs.gather(read(X))
        f = np.zeros_like(x)
        f[self.f_order] = spsolve_triangular(self.G_f, x, lower=False)
        q = self._solved(self.inverse.solve_mat, multiply(lin.input, lin.inputs.take(f)))
        y = lin.outputs.gather(multiply(lin.output, q))
        weighted = np.zeros_like(y)
        weighted[: len(self.y_order)] = self.G_y @ y[self.y_order]
        return written(Y, lin.outputs.take(weighted))

    def apply_hermitian_transpose_mat(self, X, Y=None):
        lin, x = self.lin, self.lin.outputs.gather(read(X))
        y = np.zeros_like(x)
        y[self.y_order] = self.G_y.T @ x[: len(self.y_order)]
        rhs = multiply(lin.output, lin.outputs.take(y), adjoint=True)
        w = self._solved(self.inverse.solve_hermitian_transpose_mat, rhs)
        f = lin.inputs.gather(multiply(lin.input, w, adjoint=True))
        return written(Y, lin.inputs.take(spsolve_triangular(self.G_f.T, f[self.f_order])))

    def apply(self, x, y=None):
        raise NotImplementedError("The randomized SVD applies blocks only.")

    def destroy(self):
        self.inverse.destroy()


def read(vectors):
    matrix = vectors.getMat()
    block = matrix.getDenseArray().copy()
    vectors.restoreMat(matrix)
    return block


def written(vectors, block):
    matrix = vectors.getMat()
    matrix.getDenseArray()[:] = block
    vectors.restoreMat(matrix)
    return vectors


def leading_gain(lin, omega, harmonics):
    operator = Weighted(lin, omega, harmonics)
    _, gains, _ = r4.linalg.randomized_svd(operator, operator.apply_mat, VECTORS, LOOPS, 1)
    return float(gains[0, 0])
