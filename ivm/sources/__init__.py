"""Where changes come from. Each kind of source is a `Feed`."""
