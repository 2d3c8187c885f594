"""One reader for each file format. Their errors give the cause, and `load_mesh` adds the file's name."""
