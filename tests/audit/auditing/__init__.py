"""Seeded hard cases, their truths, and the verdicts on what the library makes of them."""
