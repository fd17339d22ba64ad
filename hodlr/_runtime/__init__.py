"""Threads, memory, progress, errors and type aliases."""
