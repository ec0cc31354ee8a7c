"""Who survives: mortality laws, life tables and the insured life."""
