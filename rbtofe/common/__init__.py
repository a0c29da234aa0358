"""Errors, array types and MPI helpers that every layer uses."""
