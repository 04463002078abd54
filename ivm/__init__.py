"""Materialized views for DuckDB that keep the count of a cyclic join exact under inserts and deletes."""

from ivm.errors import Error, InputError, UnsupportedQuery

__all__ = ["Error", "InputError", "UnsupportedQuery"]
