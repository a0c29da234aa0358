"""Run seeded random CAD-like 3D problems from STEP to a checked part, and count the verdicts.

Each is a block, an angle or a channel with holes, slots and fillets, under loads on faces. Its
bound is a multiple of what the whole geometry reaches. Exits with status 1 after a crash or a hang,
or if more than one in fifteen is not met on its fitted part.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

type Tables = dict[str, Any]

_PATIENCE = 1200  # seconds for one problem


def draw(seed: int, path: Path) -> tuple[Tables, float]:
    """Write a STEP file, and return the supports, loads and variables on it, and its volume."""
    import gmsh

    rng = np.random.default_rng(seed)
    length, width, height = rng.uniform([80, 16, 30], [120, 24, 50]).round(1).tolist()
    wall, radius, end = round(rng.uniform(4, 6), 1), round(rng.uniform(3.5, 6), 1), length - 14
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, kind = gmsh.model.occ, rng.choice(["block", "fork", "channel", "angle"])
    body, tools = [(3, occ.addBox(0, 0, 0, length, width, height))], []
    if rng.random() < 0.6:  # rounded edges at the free end
        occ.synchronize()
        edges = [
            gmsh.model.getEntitiesInBoundingBox(
                length - 1, -1, z - 1, length + 1, width + 1, z + 1, 1
            )[0][1]
            for z in (0, height)
        ]
        body = occ.fillet([body[0][1]], edges, [rng.uniform(3, 8)])
    if kind == "fork":
        tools.append(occ.addBox(length - 35, width / 2 - wall / 2, -1, 40, wall, height + 2))
    elif kind == "channel":
        tools.append(occ.addBox(wall, wall, wall, length, width - 2 * wall, height))
    elif kind == "angle":
        tools.append(occ.addBox(wall, -1, 0.7 * height, length, width + 2, height))
    level = round((0.35 if kind == "angle" else 0.55) * height, 1)
    tools.append(occ.addCylinder(end, -1, level, 0, width + 2, 0, radius))
    for _ in range(rng.integers(3)):  # holes that serve nothing
        x, z = rng.uniform([20, 0.4 * height], [end - 25, 0.45 * height])
        tools.append(occ.addCylinder(x, -1, z, 0, width + 2, 0, rng.uniform(2, 4)))
    supports: list[Tables] = [{"on": {"x": 0}}]
    if (held := rng.choice(["wall", "patch", "pins"], p=[0.5, 0.2, 0.3])) == "patch":
        supports = [{"on": {"z": 0, "x": [0, round(0.3 * length, 1)]}}]
    elif held == "pins":
        heights = [
            round(share * height, 1) for share in ((0.2, 0.5) if kind == "angle" else (0.3, 0.75))
        ]
        tools += [occ.addCylinder(11, -1, z, 0, width + 2, 0, 3) for z in heights]
        supports = [{"on": _bore(11, z, width, 3), "kind": "pin"} for z in heights]
    occ.cut(body, [(3, tag) for tag in tools])
    occ.synchronize()
    gmsh.write(str(path))
    volume = sum(occ.getMass(*each) for each in occ.getEntities(3))
    gmsh.finalize()

    law, bore = str(rng.choice(["normal", "lognormal", "gumbel"])), _bore(end, level, width, radius)
    variables = {"F": {"distribution": law, "mean": 2000, "cov": rng.uniform(0.1, 0.25)}}
    loads: list[Tables] = [{"on": bore, "force": [rng.uniform(-0.5, 0.5), 0, -1], "scale": "F"}]
    if (second := rng.choice(["none", "side", "pressure"])) == "side":
        variables["G"] = {"distribution": "normal", "mean": 0, "std": 200}
        loads.append({"on": bore, "force": [0, 1, 0], "scale": "G"})
    elif second == "pressure":
        variables["G"] = {"distribution": "gumbel", "mean": 1, "cov": 0.2}
        patch = {"z": 0, "x": [round(0.45 * length, 1), round(0.6 * length, 1)]}
        loads.append({"on": patch, "pressure": -2, "scale": "G"})
    limit: Tables = {
        "response": str(rng.choice(["compliance", "displacement", "stress"], p=[0.4, 0.4, 0.2]))
    }
    limit |= {"on": bore} if limit["response"] == "displacement" else {}
    limit |= {"max": 1.0, "pf": float(10 ** rng.uniform(-5, -2))}
    tables = {"material": {"young": 70000}, "random": variables, "support": supports, "load": loads}
    return tables | {
        "limit": {"bound": limit},
        "title": f"{kind} on {held}, {limit['response']}",
    }, volume


def _bore(x: float, z: float, width: float, radius: float) -> Tables:
    return {"cylinder": {"start": [x, 0, z], "end": [x, width, z], "radius": radius}}


def run(seed: int, bricks: int, folder: Path) -> None:
    """Draw one problem, set its bound from the whole geometry, and optimize it."""
    import rbtofe

    folder.mkdir(parents=True, exist_ok=True)
    tables, volume = draw(seed, folder / "part.step")
    tables["domain"] = {"geometry": str(folder / "part.step")}
    tables["domain"] |= {"size": (volume / bricks) ** (1 / 3)} if bricks else {}
    limit = tables["limit"]["bound"]
    # The solid on the cells, with each variable as far out as the target lies.
    reach, cells = (
        -special.ndtri(limit["pf"]),
        {"output.part": False, "limit.bound.pf": None, "limit.bound.max": 1e30},
    )
    for name, each in tables["random"].items():
        cells[f"random.{name}.mean"] = each["mean"] + reach * each.get(
            "std", each["mean"] * each.get("cov", 0)
        )
    whole = rbtofe.assess(rbtofe.load(tables, cells), 1).summary["limits"]["bound"]["at_mean"]
    limit["max"] = whole * np.random.default_rng([seed, 1]).uniform(2.0, 3.5)
    rbtofe.optimize(rbtofe.load(tables), folder, force=True)


def outcome(seed: int, bricks: int, out: Path) -> tuple[str, str]:
    """How one problem ends in a process of its own, and a line about it."""
    command = [
        sys.executable,
        __file__,
        "--one",
        str(seed),
        "--bricks",
        str(bricks),
        "--out",
        str(out),
    ]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE)
    except subprocess.TimeoutExpired:
        return "HANG", ""
    if done.returncode:
        return "CRASH", done.stderr[-1500:]
    summary = json.loads((out / str(seed) / "summary.json").read_text("utf-8"))
    entry = summary["limits"]["bound"]
    line = f"{summary['problem']['title']}; {summary['status']} in {summary['iterations']}, "
    line += f"{summary['volume_fraction']:.0%} full, {summary['seconds']:.0f} s"
    if summary["basis"] == "fitted":
        line += f", {entry['usage']:.3f} ± {entry['mesh_error']:.3f} of the bound"
    return f"{summary['verdict']}, {summary['basis']}", f"{line}. {summary['reason'] or ''}"


def main() -> int:
    """Run and count."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(30))
    parser.add_argument("--bricks", type=int, default=4000, help="in each grid; 0 for the default")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, help="a folder that keeps the results")
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options, counts = parser.parse_args(), Counter[str]()
    if options.one is not None:
        run(options.one, options.bricks, options.out / str(options.one))
        return 0
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(options.jobs) as pool:
        each = partial(outcome, bricks=options.bricks, out=options.out or Path(scratch))
        for seed, (end, line) in zip(options.seeds, pool.map(each, options.seeds), strict=True):
            print(f"{seed:4d}  {end}: {line}", flush=True)
            counts[end] += 1
    print(*(f"{count:4d}  {end}" for end, count in counts.most_common()), sep="\n")
    return int(any(map(str.isupper, counts)) or 15 * counts["met, fitted"] < 14 * counts.total())


if __name__ == "__main__":
    sys.exit(main())
