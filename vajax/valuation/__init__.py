"""The verbs `price`, `greeks` and `fair_fee`, and the choice of engine."""
