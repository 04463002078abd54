"""Tables of PostgreSQL as a feed, by logical replication. See docs/sources.md."""
