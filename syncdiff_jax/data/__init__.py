"""Benchmark layouts, batches and the demo figures."""
