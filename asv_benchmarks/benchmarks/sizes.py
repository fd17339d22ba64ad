"""The sizes of a run. asv passes no arguments to a suite, so `run.py --full` sets a variable."""

import os


def sizes(default, full):
    """Return the `default` sizes, and in a full run also the `full` ones."""
    return default + full if os.environ.get("HODLR_BENCH_FULL") == "1" else default
