"""Fitting a market to quotes."""
