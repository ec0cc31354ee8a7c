"""Reserves: the assets that policies need on real-world scenarios."""
