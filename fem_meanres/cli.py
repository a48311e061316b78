"""The `fem-meanres` command. It loads the numerical libraries only for a case that is sound."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib.metadata import version

from fem_meanres import _launch
from fem_meanres.built_in import built_in_names, built_in_text
from fem_meanres.disk import expanded
from fem_meanres.errors import INTERRUPTED, InputError, verdict


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fem-meanres",
        description="Mean resolvent analysis of unsteady flows.",
        epilog="Exit status: 0 on success, 1 if a computation failed, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=version("fem-meanres"))
    commands = parser.add_subparsers(dest="command", required=True)
    init = commands.add_parser("init", help="print a built-in case, commented, to edit")
    init.add_argument("name", metavar="NAME", help=", ".join(built_in_names()))
    single = commands.add_parser("run", help="run a case, alone or under mpirun")
    compare = commands.add_parser("compare", help="run a case on several elements and meshes")
    for command in (single, compare):
        command.add_argument("case", metavar="CASE", help="a TOML file or a built-in name")
        command.add_argument(
            "--out", metavar="DIR", required=True, type=expanded, help="the results folder"
        )
        command.add_argument(
            "--set",
            metavar="section.key=VALUE",
            action="extend",
            nargs="+",
            default=[],
            help="change a key; VALUE is TOML",
        )
        command.add_argument(
            "--plugin",
            metavar="FILE",
            action="append",
            type=expanded,
            default=[],
            help="a Python file that adds an analysis kind, a boundary type or a solver",
        )
        command.add_argument("-v", "--verbose", action="store_true", help="show Newton's steps")
    compare.add_argument(
        "--sizes", metavar="FACTOR", nargs="+", type=float, help="values of mesh.size"
    )
    compare.add_argument("--elements", metavar="NAME", nargs="+", help="such as Q2, P3 or Q2+ip")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace", line_buffering=True)
    with ExitStack() as muted:
        if _launch.rank() > 0:
            muted.enter_context(redirect_stdout(io.StringIO()))
            muted.enter_context(redirect_stderr(io.StringIO()))
        options = _parser().parse_args(arguments)

    if options.command != "init":
        if refusal := _early_refusal(options):
            return _refuse(refusal)
        _load_libraries()
    status, message = 0, ""
    try:
        if options.command == "init":
            _tell(built_in_text(options.name).removesuffix("\n"))
        else:
            _compute(options)
    except (Exception, KeyboardInterrupt) as error:
        status, message = verdict(error)
    if _launch.interrupts.finish():  # a library may have turned Ctrl-C into an error of its own
        return INTERRUPTED
    if message and _launch.rank() == 0:
        print(message, file=sys.stderr)
    return status


def _early_refusal(options: argparse.Namespace) -> InputError | None:
    """Check the case now, since the libraries take seconds to load. The run checks it again."""
    if options.plugin or "mpi4py.MPI" in sys.modules:
        return None  # a plugin brings keys of its own, and may import any of the libraries
    is_name = expanded(options.case).stem == options.case
    if not (is_name or os.path.isfile(expanded(options.case))):  # noqa: PTH113 - Path's may raise
        return None  # rank 0 alone may see the file, and no rank must leave while it goes on
    from fem_meanres.casefile.loading import parse_setting, read_case

    try:
        read_case(options.case, dict(map(parse_setting, options.set)))
    except InputError as error:
        return error
    return None


def _refuse(error: InputError) -> int:
    """Only rank 0 fails: a launcher that saw another fail might end it before it has spoken."""
    if _launch.rank() > 0:
        return 0
    status, message = verdict(error)
    print(message, file=sys.stderr)
    return status


def _tell(text: str) -> None:
    if _launch.rank() == 0:
        print(text)


def _load_libraries() -> None:
    from fem_meanres import _interface  # noqa: F401 - it knows the order

    # isort: split
    from mpi4py import MPI

    from fem_meanres.parallel import end_job

    _launch.interrupts.loaded(end_job if MPI.COMM_WORLD.size > 1 else None)


def _compute(options: argparse.Namespace) -> None:
    from mpi4py import MPI

    from fem_meanres import compare, run
    from fem_meanres.casefile.loading import parse_setting
    from fem_meanres.log import logger
    from fem_meanres.parallel import in_step
    from fem_meanres.registry import load_plugin

    logger.setLevel(logging.DEBUG if options.verbose else logging.INFO)
    with ExitStack() as showing, in_step(MPI.COMM_WORLD):
        if not logger.handlers:
            logger.addHandler(handler := logging.StreamHandler(sys.stdout))
            showing.callback(logger.removeHandler, handler)
        for plugin in options.plugin:
            load_plugin(plugin)
        case, out, settings = options.case, options.out, dict(map(parse_setting, options.set))
        if options.command == "run":
            run(case, out, settings)
        else:
            compare(case, out, settings, sizes=options.sizes, elements=options.elements)
    _tell(f"The report is {out / 'report.html'}")
