"""Files and change formats to Arrow. See docs/files.md.

bytes (inputs, compression) -> lines (text) -> batches (a module for each format) -> edges, or changes
"""
