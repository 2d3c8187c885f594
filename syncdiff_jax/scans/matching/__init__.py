"""Two prepared meshes to one correspondence, with its overlap and quality. It reads and writes no file."""
