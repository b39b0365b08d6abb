"""What a chain needs for a wide table."""
