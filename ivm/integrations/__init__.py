"""What other tools load to reach the views: SQLAlchemy and dbt. See docs/integrations.md."""
