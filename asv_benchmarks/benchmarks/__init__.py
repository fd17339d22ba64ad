"""The asv suite; `python asv_benchmarks/run.py` runs it."""
