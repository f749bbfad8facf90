"""Models with a network inside."""
