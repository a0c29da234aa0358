"""The final check: probabilities again, the error of the mesh, and the verdicts."""
