"""``python -m isdg_opt`` is the ``isdg-opt`` command."""

from isdg_opt.cli.main import run

run()
