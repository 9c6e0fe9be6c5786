"""Built-in markets."""
