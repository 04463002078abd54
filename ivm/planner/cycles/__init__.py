"""Recognises the rings that a counter can keep."""
