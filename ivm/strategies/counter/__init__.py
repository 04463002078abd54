"""Keeps a ring's totals in a native counter."""
