"""``python -m flexmpc_casadi`` is the ``flexmpc`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
