"""Pictures of an archive. Each kind is a function from a `Selection` to a matplotlib figure."""
