"""A plugin for dbt-duckdb. It sends dbt's SQL through a `Database`, so that views follow rebuilt tables."""
