"""A geometric multigrid preconditioner for any mesh, on Cartesian grids laid over it.

From fine to coarse, the levels are:

- `finest`: the mesh itself, with one Jacobi sweep before and after the coarse correction.
- `quadratic`: for quadratic elements only, the linear elements on the same cells.
- `cycle`: the background grids of `grids`, with the Chebyshev `smoothers`. On many ranks, small
  grids borrow an `overlap` or are `gathered`, which saves exchanges.
- `coarsest`: a banded Cholesky factorization.

`pcmg` runs the same grids under PETSc's own multigrid. For the V-cycle and Galerkin coarsening, see
Trottenberg, Oosterlee and Schüller (2001).
"""
