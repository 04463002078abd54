"""Everything that leans on how one version of DuckDB behaves. tests/duck/test_contract.py checks it."""
