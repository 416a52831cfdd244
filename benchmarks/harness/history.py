"""The package as it was at an earlier commit, importable beside this checkout's."""

from __future__ import annotations

import importlib.util
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import flexmpc_casadi

_ROOT = Path(__file__).resolve().parents[2]


def package_at(commit: str, folder: Path) -> ModuleType:
    """Raises LookupError if git cannot supply that commit."""
    name = flexmpc_casadi.__name__
    try:
        archive = subprocess.run(["git", "archive", commit, name], cwd=_ROOT, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise LookupError(f"git cannot supply the commit {commit}") from error
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    spec = importlib.util.spec_from_file_location(f"flexmpc_{folder.name}", folder / name / "__init__.py")
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package
