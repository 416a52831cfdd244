"""Whether another user could put code of their own in place of ours."""

from __future__ import annotations

import os
import stat
import sys
from pathlib import Path

from .unavailable import CompileUnavailableError

_ROOT = 0


def require_private(path: Path) -> Path:
    """`path` without links, if only this user and root can change it or replace a folder above it."""
    path = path.resolve()
    for part in (path, *path.parents):
        if fault := _fault(part, is_above=part != path):
            raise CompileUnavailableError(
                f"the cache is refused, since {part} {fault}, who could make this process run their code",
                "Set FLEXMPC_CACHE to a new folder that only you can write.",
            )
    return path


def _fault(path: Path, is_above: bool) -> str | None:
    if sys.platform == "win32":
        return None  # Its mode bits say nothing about other users.
    status = path.stat()
    if status.st_uid not in (os.geteuid(), _ROOT):
        return "belongs to another user"
    if is_above and status.st_mode & stat.S_ISVTX:
        return None  # As in /tmp, others can add entries but not replace ours.
    if status.st_mode & stat.S_IWOTH:
        return "can be written by all users"
    # With an access list, the group's bits stand for all whom the list names.
    if status.st_mode & stat.S_IWGRP and (not _is_personal(status.st_gid) or _has_access_list(path)):
        return "can be written by a group of users"
    return None


def _is_personal(group_id: int) -> bool:
    """Many systems give each user a group of their own, and let it write by default."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(group_id), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    # Containers put every user into root's group.
    return group_id != _ROOT and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


def _has_access_list(path: Path) -> bool:
    try:
        return sys.platform == "linux" and "system.posix_acl_access" in os.listxattr(path)
    except OSError:
        return False
