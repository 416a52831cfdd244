"""The ``flexmpc`` command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from .errors import FlexMPCError

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A claim that fails is a finding, not an error."""
    options = _parser().parse_args(arguments)
    try:
        _paper(options.output, options.coupling)
    except (FlexMPCError, OSError) as error:
        print(f"flexmpc: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="flexmpc", description="Flexible-step model predictive control.")
    parser.add_argument("--version", action="version", version=f"flexmpc {version('flexmpc_casadi')}")
    commands = parser.add_subparsers(dest="command", required=True)
    paper = commands.add_parser(
        "paper",
        help="recompute the paper's claims and figures",
        description="Run both problems of the paper on IPOPT and on the compiled solver, "
        "print each claim beside the value computed now, and write the figures.",
    )
    paper.add_argument(
        "--output",
        type=_folder,
        default="paper_results",
        metavar="DIR",
        help="folder for the figures and the table, created if missing (default: %(default)s)",
    )
    paper.add_argument(
        "--coupling",
        type=float,
        choices=(1.5, 0.5),
        default=1.5,
        help="of the switched system: 1.5 as in the paper's theorem (default), 0.5 as in its Problem 2",
    )
    return parser


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("is empty; give a folder, or . for this one")
    return Path(text).expanduser()


def _paper(folder: Path, coupling: float) -> None:
    # Imported here, so that --help and --version need not wait for matplotlib.
    from .reproduction.job import reproduce

    print(reproduce(folder, coupling, progress=lambda message: print(message, file=sys.stderr)))
    print(f"\nThe figures and this table are in {folder}")
