"""One way in for price, holdings and tree files."""
