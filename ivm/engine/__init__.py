"""A database's views: their installation, health, refresh, repair and subscribers."""
