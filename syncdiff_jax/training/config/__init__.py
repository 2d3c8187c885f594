"""Configs: every key with its default, the named settings, overrides and checks."""
