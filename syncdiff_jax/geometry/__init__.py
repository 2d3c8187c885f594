"""A mesh, its repair, and its operators and samples, in NumPy and SciPy."""
