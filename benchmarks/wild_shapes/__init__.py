"""The cases of `benchmarks/scans.py`."""
