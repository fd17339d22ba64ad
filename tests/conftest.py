import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parent

# `python -m pytest` puts the checkout first, where `hodlr/` is unbuilt.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != TESTS.parent]
sys.path.append(str(TESTS / "support"))
