"""What a user's statement needs before and after DuckDB runs it."""
