import os
import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parent

# The tests run in one process for each core, where threaded BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# `python -m pytest` puts the checkout first, where `hodlr/` is unbuilt.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != TESTS.parent]
sys.path.append(str(TESTS / "support"))
