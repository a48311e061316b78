"""The method of arXiv:2503.08401, in plain PETSc and SLEPc.

Krylov–Schur runs over GMRES on the Hill nest matrix, preconditioned by block Jacobi with a MUMPS
LU for each block, one right-hand side at a time. Its settings are as kind as we know how to make
them: GMRES never restarts, the gain comes from the responses already computed, and `SETTINGS` are
the loosest that were found to keep the gains within 1e-4.
"""

from dataclasses import dataclass

import fem_meanres as fm

# isort: split
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc


@dataclass(frozen=True)
class Settings:
    forward: float
    """GMRES's tolerance, as `adjoint` is."""
    adjoint: float = 0.1
    eigen: float = 0.03
    vectors: int = 4
    """After so many Krylov–Schur tests for convergence. Its default is 16."""


SETTINGS = {
    "sweep": Settings(1e-4),
    "strong": Settings(1e-3, eigen=0.1, vectors=2),
    "projection": Settings(1e-3),
}


def use_mumps(ksp):
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")


class Published:
    def __init__(self, lin, omega, harmonics, settings):
        self.lin, self.settings, self.iterations, self.solves = lin, settings, 0, 0
        self.forcings, self.responses = [], []
        hill = fm.HillOperator(lin, 1j * omega, harmonics).matrix
        blocks = hill.getNestISs()[0]
        self.centre = blocks[harmonics]
        self.ksp = PETSc.KSP().create(lin.comm)
        self.ksp.setOperators(hill)
        self.ksp.setType("gmres")
        self.ksp.setGMRESRestart(1000)
        self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self.ksp.setErrorIfNotConverged(True)
        pc = self.ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        pc.setFieldSplitIS(*((str(n), block) for n, block in enumerate(blocks)))
        self.ksp.setUp()
        for block in pc.getFieldSplitSubKSP():
            use_mumps(block)
        self.x, self.b = hill.createVecs()

    def solve(self, rhs, adjoint):
        """Solve with `rhs` in the central harmonic, and return that harmonic."""
        self.b.zeroEntries()
        place = self.b.getSubVector(self.centre)
        place.array[:] = rhs.array_r.conj() if adjoint else rhs.array_r
        self.b.restoreSubVector(self.centre, place)
        tolerance = self.settings.adjoint if adjoint else self.settings.forward
        self.ksp.setTolerances(rtol=tolerance, divtol=1e30)
        (self.ksp.solveTranspose if adjoint else self.ksp.solve)(self.b, self.x)
        self.iterations += self.ksp.getIterationNumber()
        self.solves += 1
        place, result = self.x.getSubVector(self.centre), rhs.duplicate()
        result.array[:] = place.array_r.conj() if adjoint else place.array_r
        self.x.restoreSubVector(self.centre, place)
        return result

    def response(self, f):
        self.forcings.append(f.copy())
        self.responses.append(self.lin.output @ self.solve(self.lin.input @ f, adjoint=False))
        return self.responses[-1]

    def best_gain(self):
        """Return the largest gain within the span of the forcings so far."""
        inputs = np.array([(self.lin.input_weight @ f).mDot(self.forcings) for f in self.forcings])
        outputs = [(self.lin.output_weight @ y).mDot(self.responses) for y in self.responses]
        sizes, directions = np.linalg.eigh(inputs)
        kept = sizes > 1e-8 * sizes[-1]
        change = directions[:, kept] / np.sqrt(sizes[kept])
        return float(np.sqrt(np.linalg.eigvalsh(change.conj().T @ outputs @ change)[-1]))

    def mult(self, _, f, image):
        """Rᴴ M_y R f, as a shell matrix needs it."""
        state = self.lin.output.createVecRight()
        self.lin.output.multHermitian(self.lin.output_weight @ self.response(f), state)
        self.lin.input.multHermitian(self.solve(state, adjoint=True), image)

    def leading_gain(self):
        weight = self.lin.input_weight
        eps = SLEPc.EPS().create(self.lin.comm)
        normal = PETSc.Mat().createPython(weight.getSizes(), self, comm=self.lin.comm).setUp()
        eps.setOperators(normal, weight)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(1, self.settings.vectors)
        eps.setTolerances(self.settings.eigen, 100)
        eps.setPurify(False)
        use_mumps(eps.getST().getKSP())
        eps.solve()
        if not eps.getConverged():
            raise fm.ConvergenceError("The published method did not converge.")
        eps.destroy()
        return self.best_gain()

    def projected_gain(self, basis, world):
        """Each rank holds the whole mesh, and solves for its share of the basis."""
        f = self.lin.input.createVecRight()
        for column in basis.T[world.rank :: world.size]:
            f.array[:] = column
            self.response(f)
        for vectors in (self.forcings, self.responses):
            shares = world.allgather([vector.array for vector in vectors])
            vectors[:] = [
                PETSc.Vec().createWithArray(array, comm=self.lin.comm)
                for share in shares
                for array in share
            ]
        return self.best_gain()
