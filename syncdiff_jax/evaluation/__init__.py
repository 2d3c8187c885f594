"""Predicting maps, scoring them, and comparing runs."""
