"""Month end: stresses, risk in what a desk trades, and what moved the value."""
