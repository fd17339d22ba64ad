"""The course of a Riccati equation, whose linear solves take the course of those."""
