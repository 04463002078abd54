"""Relational operators over bags, one a file, each with its rule for changes."""
