"""Changes into base tables, exactly once. Views capture these writes as they do any others."""
