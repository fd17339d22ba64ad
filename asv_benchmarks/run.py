"""Run the asv suite on the installed hodlr, and build the dashboard and overview.png.

Other arguments go to `asv run`: for example --quick, or --bench Heat.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
RESULTS, SITE = HERE / ".asv/results", HERE / ".asv/html"


def asv(*arguments: str) -> int:
    """Run an asv command beside the configuration, and return its status."""
    command = [sys.executable, "-m", "asv", *arguments]
    return subprocess.run(command, cwd=HERE, stdin=subprocess.DEVNULL).returncode


def main() -> int:
    """Return 0 if every benchmark ran and the dashboard was built."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--full", action="store_true", help="add the larger sizes")
    options, for_asv = parser.parse_known_args()
    if not all(map(importlib.util.find_spec, ("asv", "hodlr", "matplotlib"))):
        sys.exit("This needs hodlr, asv and Matplotlib: run `pip install '.[plot]' asv`.")
    import overview  # It needs Matplotlib.

    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=HERE, capture_output=True, text=True)
    if head.returncode:
        sys.exit("asv files results by commit, so this needs a git clone.")
    commit = head.stdout.strip()
    if not (Path.home() / ".asv-machine.json").exists() and asv("machine", "--yes"):
        return 1
    if options.full:
        os.environ["HODLR_BENCH_FULL"] = "1"
    # In an existing environment asv saves no results unless it is told the commit.
    environment = f"--environment=existing:{sys.executable}"
    status = asv("run", environment, f"--set-commit-hash={commit}", "--show-stderr", *for_asv)
    result_files = list(RESULTS.glob(f"*/{commit[:8]}-*.json"))
    if not result_files:
        return status
    if asv("publish"):
        return 1
    if overview.draw(max(result_files, key=os.path.getmtime), SITE / "overview.png"):
        print(f"The overview: {SITE / 'overview.png'}")
    print(f"To see the dashboard: python -m http.server -b 127.0.0.1 -d {SITE}")
    return status


if __name__ == "__main__":
    sys.exit(main())
