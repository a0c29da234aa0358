"""The least conductor that keeps two chips of uncertain power cool."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import rbtofe

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 18, 18, 18, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
T, w, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

a = ufl.dot(ufl.grad(T), ufl.grad(w)) * ufl.dx
sink = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0) & (abs(x[0] - 0.5) < 0.2))
bc = fem.dirichletbc(0.0, sink, V)  # T is the rise above the sink


def chip(centre: float) -> ufl.Form:
    """A unit source on a square of the top face. Its work is that square's mean temperature."""
    near = ufl.max_value(abs(x[0] - centre), abs(x[1] - centre)) < 1 / 9
    return ufl.conditional(ufl.And(near, x[2] > 0.999), 81 / 4, 0) * w * ufl.ds


chips = {"first": chip(1 / 6), "second": chip(5 / 6)}
problem = rbtofe.from_forms(
    a,
    [bc],
    random={"first": stats.gamma(16, scale=1 / 16), "second": stats.gamma(4, scale=1 / 8)},
    load=[{"form": form, "scale": name} for name, form in chips.items()],
    limit={name: {"response": form, "max": 40} for name, form in chips.items()},
    system={"fails": "any", "pf": 1e-3},
    optimize={"max_iterations": 40},
)
result = rbtofe.optimize(problem)
hottest = domain.comm.allreduce(result.displacement().x.array.max(), MPI.MAX)
if domain.comm.rank == 0:
    pf = result.summary["system"]["verified"]["pf"]
    print(f"P_f {pf:.3g}, volume {result.summary['volume']:.4f}, hottest {hottest:.3g} at the mean")
