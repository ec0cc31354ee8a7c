"""How the expectation is taken."""
