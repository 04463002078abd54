"""The formats that describe a graph rather than a table. Each is read as a table of its edges."""
