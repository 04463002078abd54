"""Refresh: takes changes from storage to a counter and the value back, and chooses how."""
