"""The optimization loop, its formulations, and the final check."""
