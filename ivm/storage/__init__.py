"""What is stored in a database: the list of views, each view's tables, and the format's version."""
