"""Bytes to arrays and back, and our own files on disk."""
