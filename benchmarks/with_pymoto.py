"""Run the speed case in pyMOTO, and print its timings as JSON: with_pymoto.py ITERATIONS."""

import json
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pymoto

CASE = tomllib.loads(Path(__file__).with_name("speed.toml").read_text("utf-8"))


def create_solver(domain: pymoto.VoxelDomain) -> pymoto.solvers.CG:
    """CG with pyMOTO's geometric multigrid on four levels, its quickest way in 3D."""
    cycle = level = pymoto.solvers.GeometricMultigrid(domain)
    for _ in range(2):
        level.inner_level = pymoto.solvers.GeometricMultigrid(level.sub_domain)
        level = level.inner_level
    return pymoto.solvers.CG(preconditioner=cycle, tol=CASE["solver"]["rtol"])


def main(iterations: int) -> None:
    """Minimize the compliance by pyMOTO's MMA."""
    cells, fraction = CASE["domain"]["cells"], CASE["optimize"]["volume_fraction"]
    size = CASE["domain"]["box"][0] / cells[0]
    domain = pymoto.VoxelDomain(*cells, size, size, size)
    clamped = (3 * domain.nodes[0].reshape(-1, 1) + np.arange(3)).ravel()
    shares = np.r_[0.5, np.ones(cells[1] - 1), 0.5] / cells[1]
    force = np.zeros(3 * domain.nnodes)
    force[3 * domain.nodes[-1, :, 0] + 2] = CASE["load"][0]["force"][2] * shares

    design = pymoto.Signal("design", np.full(domain.nel, fraction))
    with pymoto.Network() as network:
        density = pymoto.DensityFilter(domain, CASE["design"]["filter_radius"] / size)(design)
        modulus = pymoto.MathExpression("1e-9 + (1 - 1e-9) * inp0^3")(density)
        stiffness = pymoto.AssembleStiffness(domain, bc=clamped)(modulus)
        solve = pymoto.LinSolve(symmetric=True, solver=create_solver(domain))
        compliance = pymoto.EinSum("i,i->")(solve(stiffness, force), force)
        volume = pymoto.EinSum("i->")(density)
        responses = [
            pymoto.Scaling(scaling=100.0)(compliance),
            pymoto.Scaling(scaling=10.0, maxval=fraction * domain.nel)(volume),
        ]
    optimizer = pymoto.MMA(design, responses, network, move=0.2, verbosity=0)
    x, seconds, objectives = design.state, [], []
    for _ in range(iterations):
        began = time.perf_counter()
        x = optimizer.step(x=x)[0]
        seconds.append(time.perf_counter() - began)
        objectives.append(float(compliance.state))
        optimizer.iter += 1
    print(json.dumps({"unknowns": force.size, "seconds": seconds, "objectives": objectives}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
