"""Run several experiments in one process, which imports the libraries once.

python -m experiments paper pooling -- --quick
"""

import runpy
import sys
import time

end = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
names, options = sys.argv[1:end], sys.argv[end + 1 :]
for name in names:
    sys.argv[1:], start = options, time.perf_counter()
    runpy.run_module(f"experiments.{name}", run_name="__main__", alter_sys=True)
    print(f"{name}: {time.perf_counter() - start:.1f} s", file=sys.stderr)
