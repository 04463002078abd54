"""Runs the operators whose changes come from a native index."""
