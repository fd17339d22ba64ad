"""Regular equations that have the solution which a singular one is meant to have."""
