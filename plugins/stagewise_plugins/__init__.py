"""Built-in plugins. Every module below this package is loaded."""
