"""Corresponding vertices to a model of their shape. Arrays in, arrays out."""
