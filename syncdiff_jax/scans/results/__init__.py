"""A correspondence between files: `match`, writing it, reading it back, and transferring data across it."""
