"""The method's mathematics as pure JAX functions: no files and no config objects."""
