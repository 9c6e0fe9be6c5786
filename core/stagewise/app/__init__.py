"""The edge: plugin registry, tasks, command line and tracking."""
