"""Compile forms and expressions so that no killed compilation can delay a later one.

FFCx claims a module by creating its .c file, marks it finished with a .c.cached file, and until
then makes everybody else wait, even if the claimant has died. Here nobody waits on that claim.
Our own processes take turns through a lock that the system releases when its holder dies. An
unfinished claim is left alone, since it may be another program's, and we build elsewhere.
"""

import fcntl
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import ffcx.naming
import ufl
from dolfinx import fem, jit
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.corealg.dag_traverser import DAGTraverser

from fem_meanres.disk import is_full, require_room
from fem_meanres.parallel import on_root, together

_LONGEST_TURN = 600  # seconds, after which the lock's holder is taken to be suspended


def compile_form(form: ufl.Form, dtype: Any) -> fem.Form:
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return fem.form(form, dtype=dtype, jit_options=_precompiled(comm, form, dtype))


def compile_expression(
    comm: MPI.Comm, expression: ufl.core.expr.Expr, points: NDArray, dtype: Any
) -> fem.Expression:
    options = _precompiled(comm, (expression, points), dtype)
    return fem.Expression(expression, points, comm, jit_options=options, dtype=dtype)


def _precompiled(comm: MPI.Comm, source: Any, dtype: Any) -> dict[str, Any]:
    """Return the JIT options under which DOLFINx finds `source` already compiled."""
    find = partial(_folder_with, source, dtype)
    folder = on_root(comm, find)
    if comm.size > 1:
        folder = together(comm, find)  # other machines may have caches of their own
    _release_forms(DAGTraverser)
    return {"cache_dir": folder}


def _release_forms(traverser: Any) -> None:
    """Let go of the forms that UFL has worked on, and so of their meshes.

    In early Python 3.13, `singledispatchmethod` keeps alive every object that has called it. Each
    mesh holds a dozen MPI communicators, and a long sweep would use up all 2048.
    """
    getattr(vars(traverser).get("process"), "_method_cache", {}).clear()
    for subclass in traverser.__subclasses__():
        _release_forms(subclass)


def _folder_with(source: Any, dtype: Any) -> Path:
    """Return a folder that holds the compiled module, after compiling it if there is none."""
    cache = jit.get_options()["cache_dir"]
    ours, build = cache / "fem-meanres", partial(_build, source, dtype)
    with _turn(ours / f"{ffcx.naming.compute_signature([source], '')}.lock"):
        claim = build(cache)
        if claim is None or _is_finished(claim):
            return cache
        if not (spare := ours / claim.stem).exists():
            _build_whole(build, spare)
        return spare


def _is_finished(claim: Path) -> bool:
    module = claim.with_suffix(EXTENSION_SUFFIXES[0])
    return claim.with_suffix(".c.cached").exists() and module.exists()


def _build(source: Any, dtype: Any, folder: Path) -> Path | None:
    """Compile into a folder, unless the module is claimed there. Then return the claim."""
    handlers = logging.root.handlers.copy()
    options = {"cache_dir": folder, "timeout": 0}
    try:
        jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": dtype}, options)
    except TimeoutError as error:
        # An error kept in a variable would hold this frame, and so every caller's matrices.
        if isinstance(error.__context__, FileExistsError):
            return Path(error.__context__.filename)
        raise
    except FileExistsError as error:
        if not str(error.filename).endswith(".c.cached"):
            raise
        Path(error.filename).unlink()  # a mark without its module, as a full disk leaves
        return _build(source, dtype, folder)
    except Exception as error:
        if not is_full(error):  # the C compiler only reports that it failed
            require_room(folder)
            require_room(tempfile.gettempdir())
        raise
    finally:
        logging.root.handlers = handlers  # FFCx swaps them, and a failure leaves them swapped
    return None


def _build_whole(build: Callable[[Path], object], folder: Path) -> None:
    """Build out of sight, so that `folder` appears only with a finished module in it."""
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        build(built := Path(scratch) / "module")
        try:
            built.rename(folder)
        except OSError:
            if not folder.exists():  # else another process was quicker
                raise


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait for any of our processes that is compiling the same. It only saves work."""
    deadline = time.monotonic() + _LONGEST_TURN
    with ExitStack() as held:
        with suppress(OSError):  # the cache is read-only, or its file system has no locks
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = held.enter_context(path.open("a"))
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.01)
        yield
