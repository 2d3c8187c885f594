"""Bytes to and from arrays: meshes, landmarks and lists of indices."""
