"""A correspondence between files: `match`, writing it, reading it back, and carrying data across it."""
