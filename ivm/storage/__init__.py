"""Everything kept in DuckDB: the catalog, capture, the generated SQL and format versions."""
