"""The equation, what a method receives of it, and the report."""
