"""The buckling factor of a fitted part at its design points, asked for or not. All collective.

A part that buckles under the loads that decide a limit never reaches the linear response for which
that limit's probability was found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from rbtofe.common.arrays import Floats
from rbtofe.common.progress import showing
from rbtofe.model import Model
from rbtofe.part.fitted_part import FittedPart
from rbtofe.responses.buckling import Buckling
from rbtofe.responses.response import DecidingPoints, SolvedPart
from rbtofe.structures.analysis import Analysis
from rbtofe.structures.elastic import ElasticAnalysis
from rbtofe.structures.modal_terms import StressStiffness
from rbtofe.structures.modes import Eigenproblem, Modes
from rbtofe.verification.verdict import DesignVerdict

_POINTS_PER_LIMIT = 4  # the likeliest design points; each may cost a solve in each load case
_ROOM_TO_SPARE = 0.25  # of its target; a limit that decides a design is nearer to it than this
_ROUNDING = 1e-3  # at the design point of a buckling limit itself the factor is 1, to within this
# Below this factor a rough search is confirmed, and the part is solved again with its manufacturing
# error. That would have to take over half of a wall's thickness to bring a higher factor down to 1.
_FAR = 10
# A rough search solves for the extremes of each load pattern. With up to so many patterns, no mix
# of them is critical by a factor near `_FAR` in a mode that it has not seen.
_FEW_PATTERNS = 4
_ERROR_SHARES = (0.0, 0.5, 0.85, 1.0)  # of a reliability index; they lie about 30° apart
_NEAR = 2  # no accepted mesh error, rough solve or turning pressure takes this factor down to 1


class Situation(NamedTuple):
    """Values x of the variables, the uniform modulus and error that go with them, and a name."""

    name: str
    x: Floats
    modulus: float
    error: float = 0.0


@dataclass(frozen=True)
class Stability:
    """Where a part is nearest to buckling; replicated but for the mode.

    Attributes:
        factor: The lowest buckling factor; infinite if nothing is compressed.
        situation: The values of the variables that give it.
        case: The index of the load case that does.
        mode: Its shape, (owned and ghost nodes, dim); None for an infinite factor.
        doubt: Why a factor above 1 does not prove that the part stands, if so.
    """

    factor: float
    situation: Situation
    case: int
    mode: Floats | None = None
    doubt: str | None = None

    @property
    def buckles(self) -> bool:
        """Whether the factor is below 1."""
        return self.factor < 1 - _ROUNDING


@showing("part: finding its buckling factor")
def check_stability(
    part: FittedPart, verdict: DesignVerdict, turning: Sequence[str] = ()
) -> Stability | None:
    """The lowest factor in any load case, at the mean and the design points; None without loads.

    If the part stands there, but not under some other loads that are as likely as the smallest
    target, the factor is that under those. `turning` are the keys of pressures whose load stiffness
    is left out.
    """
    model, analysis = part.model, part.analysis
    assert isinstance(analysis, ElasticAnalysis)
    loadings = [case.loading for case in model.compliances]
    if not loadings:
        return None
    limited = [r for limit in model.limits for r in limit.responses if isinstance(r, Buckling)]
    if limited:
        problem = limited[0].problem
    else:
        problem = Eigenproblem(StressStiffness.create(model.structure.body, loadings))
        analysis = replace(analysis, modes={problem: Modes(analysis, problem.terms)})
    responses = [Buckling.under(loading, problem, model.modulus) for loading in loadings]
    situations = part.mesh.comm.bcast([*_situations(model, verdict, bool(limited))])
    # The verdict on a buckling limit already covers all likely loads of its cases, and the mesh.
    covered = {model.case_of(response.loading) for response in limited}
    name, index = _smallest_target(verdict)
    spheres = {
        case: response.on_sphere(model.variables, index)
        for case, response in enumerate(responses)
        if case not in covered and index > 0
    }
    for case, sphere in spheres.items():
        responses[case].explore(analysis, np.vstack([*(each.x for each in situations), sphere]))
    found = [
        _lowest_as_made(
            part, analysis, case, response, situations, case in covered, case in spheres
        )
        for case, response in enumerate(responses)
    ]
    lowest = min(found, key=attrgetter("factor"))
    for case, sphere in spheres.items() if not lowest.buckles else ():
        likely = [*_worst_likely(model, analysis, responses[case], sphere, name, index)]
        if likely := part.mesh.comm.bcast(likely):
            found.append(_lowest_as_made(part, analysis, case, responses[case], likely, False))
    if (worst := min(found, key=attrgetter("factor"))).buckles:
        lowest = worst
    else:
        doubts = (
            _doubt(part, analysis, responses[each.case], each, turning)
            for each in found
            if each.case not in covered
        )
        lowest = replace(lowest, doubt=next(filter(None, doubts), None))
    if not limited:
        problem.terms.destroy()
    return lowest


def _lowest_as_made(
    part: FittedPart,
    analysis: Analysis,
    case: int,
    response: Buckling,
    situations: Sequence[Situation],
    is_limited: bool,
    is_explored: bool = False,
) -> Stability:
    """`_lowest` with each situation's manufacturing error.

    A field's counts as a uniform one. That is too rough to overrule a limit on buckling, which has
    solved the field itself.
    """
    drawn = _lowest(part, analysis, case, response, situations, is_explored)
    error = part.model.surface_error
    if error is None or drawn.factor > _FAR or (is_limited and not error.is_uniform):
        return drawn
    found = []
    for situation in situations:
        made = error.solve_uniform(analysis, situation.error).analysis
        assert isinstance(made, ElasticAnalysis)
        if response.problem not in made.modes:
            made = replace(made, modes={response.problem: Modes(made, response.problem.terms)})
        found.append(_lowest(part, made, case, response, [situation]))
    return min(found, key=attrgetter("factor"))


def _lowest(
    part: FittedPart,
    analysis: Analysis,
    case: int,
    response: Buckling,
    situations: Sequence[Situation],
    is_explored: bool = False,
) -> Stability:
    """The lowest factor of one load case in some situations, by a fresh solve for each.

    If the case `is_explored`, a converged search stands for those that it finds far from buckling.
    """
    x = np.array([situation.x for situation in situations])
    stiffening = [each.modulus for each in situations] / response.modulus.positive(x)
    rough = response.value(analysis, x)
    modes = analysis.modes[response.problem]
    is_covered = is_explored and len(modes.projections) <= _FEW_PATTERNS
    is_trusted = is_covered and modes.unresolved * rough.min() < 1
    is_far = is_trusted & (stiffening * rough > _FAR)
    response.confirm(analysis, x[~part.mesh.comm.bcast(is_far)])
    values = part.mesh.comm.bcast(response.value(analysis, x))
    factors = np.where(values < Buckling.largest / 2, stiffening * values, np.inf)
    point = int(factors.argmin())
    mode = None
    if np.isfinite(factors[point]):
        mode = response.critical_modes(analysis, x[point])[1][:, :, 0]
    return Stability(float(factors[point]), situations[point], case, mode)


def _smallest_target(verdict: DesignVerdict) -> tuple[str, float]:
    """The limit with the smallest target, and that as a reliability index; −∞ without any."""
    targets = {name: each.limit.target for name, each in verdict.by_name.items()}
    name = min(targets, key=lambda name: targets[name] or 1, default="")
    return name, float(-special.ndtri(targets.get(name) or 1))


def _worst_likely(
    model: Model, analysis: Analysis, response: Buckling, x: Floats, name: str, index: float
) -> Iterator[Situation]:
    """The worst of some explored points x at the `index` of a limit, if the part may buckle there.

    A manufacturing error shares that index with the loads, in each of a few proportions.
    """
    values = model.structure.comm.bcast(response.value(analysis, x))
    error, variables, worst = model.surface_error, model.variables, x[values.argmin()]
    if values.min() >= (_NEAR if error is None else _FAR):
        return
    for share in _ERROR_SHARES if error is not None and error.column is not None else (0.0,):
        x = worst
        if share and not np.array_equal(worst, variables.mean):
            x = variables.to_physical(np.sqrt(1 - share**2) * variables.to_standard(worst))
        modulus = float(response.modulus.positive(x[None])[0])
        length = 0.0 if error is None else error.quantile(-share * index)
        yield Situation(f"a point as likely as the target of {name}", x, modulus, length)


def _doubt(
    part: FittedPart,
    analysis: Analysis,
    response: Buckling,
    found: Stability,
    turning: Sequence[str],
) -> str | None:
    """Why a factor of 1 or more does not prove that the part stands, if so."""
    if (doubt := part.mesh.comm.bcast(response.doubt(analysis, 1.0))) or found.factor >= _NEAR:
        return doubt
    if turning:
        return f"its factor of {found.factor:.3g} takes {turning[0]} to keep its direction"
    deciding = [DecidingPoints(response, found.situation.x[None], np.ones(1))]
    solved = SolvedPart(analysis, part.recovery, tolerance=np.inf)
    error = Buckling.estimate_mesh_error(deciding, solved).relative
    if found.factor >= 1 + error:
        return None
    return f"its factor of {found.factor:.4g} may err by {error:.1%} on this mesh"


def _situations(model: Model, verdict: DesignVerdict, is_limited: bool) -> Iterator[Situation]:
    """The mean, and the design points of the limits that have a target.

    A limit that holds with room to spare fails only under loads that will never come. Its design
    points are drawn towards the median, to the reliability index of its target. So are all design
    points if buckling `is_limited`, since that limit allows it beyond its own index.
    """
    variables, modulus = model.variables, model.modulus
    error_name, usual = None, 0.0
    if model.surface_error is not None:
        error_name, usual = model.surface_error.name, model.surface_error.mean
    yield Situation("the mean", variables.mean, modulus.mean, usual)
    for name, each in verdict.by_name.items():
        target, claimed, verified = each.limit.target, each.claimed, each.verified
        if target is None or claimed is None or verified is None:
            continue
        is_drawn_in = is_limited or verified.pf < _ROOM_TO_SPARE * target
        radius = max(-special.ndtri(target), 0) if is_drawn_in else np.inf
        points = claimed.design_points if len(claimed.design_points) else verified.design_points
        for number, point in enumerate(points[:_POINTS_PER_LIMIT], 1):
            values = dict(zip(model.uncertainty.names, point, strict=True))
            x = np.array([values.get(key, 0.0) for key in variables.names])
            # A random field counts as the uniform modulus that does the same harm.
            stated = float(modulus.positive(x[None])[0])
            softening = model.uncertainty.modulus_at(values, stated) / stated
            u = variables.to_standard(x)
            share = min(1.0, radius / max(float(np.linalg.norm(u)), verified.beta, 1e-300))
            x = variables.to_physical(share * u) if share < 1 else x
            young = modulus.positive(x[None])[0] * (softening if softening > 0 else 1) ** share
            error = usual + share * (values.get(error_name or "", usual) - usual)
            yield Situation(f"design point {number} of {name}", x, float(young), error)
