"""A DuckDB table of changes, as a feed."""
