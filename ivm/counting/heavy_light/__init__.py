"""The default algorithm: tables over the heavy vertices, scans around the light ones."""
