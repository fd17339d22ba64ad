"""Run the asv suite on the installed hodlr and build the dashboard, without a prompt.

Arguments go to `asv run`: for example --quick, or --bench Heat.
"""

import importlib.util
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def asv(*arguments: str) -> int:
    """Run an asv command beside the configuration, and return its status."""
    command = [sys.executable, "-m", "asv", *arguments]
    return subprocess.run(command, cwd=HERE, stdin=subprocess.DEVNULL).returncode


def main() -> int:
    """Return 0 if every benchmark ran and the dashboard was built."""
    if not all(map(importlib.util.find_spec, ("asv", "hodlr"))):
        sys.exit("This needs hodlr and asv: run `pip install . asv` in the checkout.")
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=HERE, capture_output=True, text=True)
    if head.returncode:
        sys.exit("asv files results by commit, so this needs a git clone.")
    if not (Path.home() / ".asv-machine.json").exists() and asv("machine", "--yes"):
        return 1
    # In an existing environment asv saves no results unless it is told the commit.
    status = asv(
        "run",
        f"--environment=existing:{sys.executable}",
        f"--set-commit-hash={head.stdout.strip()}",
        "--show-stderr",
        *sys.argv[1:],
    )
    if asv("publish"):
        return 1
    print(f"To see the dashboard: python -m http.server -b 127.0.0.1 -d {HERE / '.asv/html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
