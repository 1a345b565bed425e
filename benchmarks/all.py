"""Run the benchmarks in turn, and let each write its tables into the manual. It needs a quiet machine.

It goes on after a failure, and ends with each one's seconds and exit code. The most important come first. Those that
write no table are run by themselves: needs.py, stores.py, report.py, and `scale.py million`.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from common import ROOT, header, row

BENCHMARKS = {  # each script, with its arguments
    "fastest": "",
    "photos": "",
    "ceres": "",
    "flights": "",
    "blunders": "",
    "real_matches": "",
    "troubles": "",
    "growth": "",
    "overheads": "",
    "solvers": "",
    "sequential": "--plot docs/break-even.png",
    "planning": "",
    "scale": "cap",
    "cluster": "",
}


def run(name):
    print(f"\n## {name}", flush=True)
    command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *BENCHMARKS[name].split(), "--write"]
    started = time.perf_counter()
    code = subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL).returncode
    seconds = round(time.perf_counter() - started)
    print(f"\n{name} took {seconds} s, and ended with {code}.", flush=True)
    return name, seconds, code


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("names", nargs="*", default=list(BENCHMARKS), help=f"only these of {', '.join(BENCHMARKS)}")
    names = command.parse_args().names
    if unknown := [name for name in names if name not in BENCHMARKS]:
        command.error(f"there is no benchmark {unknown[0]}; choose among {', '.join(BENCHMARKS)}")
    runs = [run(name) for name in names]
    header("benchmark", "seconds", "exit code")
    for cells in runs:
        row(*cells)
    sys.exit(any(code for *_, code in runs))
