"""A cantilever on your own mesh and forms. Run it with python, or under mpirun."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import rbtofe

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [2, 1]], [40, 20], mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

mu, lam = 0.385, 0.33
strain = ufl.sym(ufl.grad(u))
a = ufl.inner(2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(2), ufl.grad(v)) * ufl.dx

wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(2), wall, V)
tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 2) & (x[1] < 0.21))
ds = ufl.Measure("ds", domain=domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))

problem = rbtofe.from_forms(
    a,
    [bc],
    random={"down": stats.gumbel_r(4.5, 0.8), "along": stats.norm(0, 3)},
    load=[{"form": -v[1] * ds(1), "scale": "down"}, {"form": v[0] * ds(1), "scale": "along"}],
    limit={"stiffness": {"response": "compliance", "max": 400, "pf": 1e-3}},
    optimize={"max_iterations": 60},
)
history = []
result = rbtofe.optimize(problem, callback=history.append)

sag = domain.comm.allreduce(fem.assemble_scalar(fem.form(-result.displacement()[1] * ds(1)))) / 0.2
volume = domain.comm.allreduce(fem.assemble_scalar(fem.form(result.density * ufl.dx)))
if domain.comm.rank == 0:
    pf = result.summary["limits"]["stiffness"]["verified"]["pf"]
    print(f"P_f {pf:.3g}, volume {volume:.4f}, mean sag {sag:.4g}, {len(history)} iterations")
