"""Assembly and PETSc solvers for a matrix summed from weighted element matrices."""
