"""`ivm serve`: one database for many processes, over PostgreSQL's protocol and HTTP. See docs/server.md."""
