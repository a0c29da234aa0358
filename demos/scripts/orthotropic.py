"""A timber beam with a slanting grain, and a response of your own: the tilt of its free end."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats

import rbtofe

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [600, 300]], [24, 12])
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

angle = 0.3 * x[0] / 600
grain = ufl.as_matrix([[ufl.cos(angle), ufl.sin(angle)], [-ufl.sin(angle), ufl.cos(angle)]])
stiffness = ufl.as_matrix([[11000, 300, 0], [300, 900, 0], [0, 0, 700]])  # MPa


def strains(w: ufl.Argument) -> ufl.core.expr.Expr:
    """Along and across the grain, in Voigt's order."""
    turned = grain * ufl.sym(ufl.grad(w)) * grain.T
    return ufl.as_vector([turned[0, 0], turned[1, 1], 2 * turned[0, 1]])


a = 20 * ufl.dot(stiffness * strains(u), strains(v)) * ufl.dx(degree=4)
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 600))
tags = mesh.meshtags(domain, 1, end, 1)
ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)

sag, tilt = -v[1] / 300 * ds(1), v[0] * (x[1] - 150) * 12 / 300**3 * ds(1)
# The drop of a pointer that is fixed to the end, and whose length is uncertain.
pointer = rbtofe.Response([sag, tilt], lambda values, x: values[:, 0] + x["arm"] * values[:, 1])
problem = rbtofe.from_forms(
    a,
    [bc],
    tags=[tags],
    modulus="grade",
    random={
        "F": stats.norm(2000, 300),
        "grade": stats.lognorm(0.1),
        "arm": stats.uniform(100, 100),
    },
    load=[{"form": sag, "scale": "F"}],
    limit={"drop": {"response": pointer, "max": 3, "pf": 1e-3}},
    design={"solid": [1], "filter_radius": 35},
    optimize={"max_iterations": 60},
)
summary = rbtofe.optimize(problem).summary
if domain.comm.rank == 0:
    pf = summary["limits"]["drop"]["verified"]["pf"]
    print(f"P_f {pf:.3g}, volume fraction {summary['volume_fraction']:.3f}")
