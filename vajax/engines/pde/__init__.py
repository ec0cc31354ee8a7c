"""The finite-difference engine, in account, volatility and rate."""
