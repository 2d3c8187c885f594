"""Landmark files, as their tools write them."""
