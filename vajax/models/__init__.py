"""How the world moves: curves, equity and rate models, and the market that joins them."""
