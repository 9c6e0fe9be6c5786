"""Compare, plan and frontier: from a request to a result."""
