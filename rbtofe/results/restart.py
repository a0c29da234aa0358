"""When a run's progress is kept, and whether what was kept is this run's. Collective."""

import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rbtofe.common.errors import InputError
from rbtofe.common.parallel import total, warn
from rbtofe.mechanics.elastic import Body, Elastic
from rbtofe.optimization.loop import Progress
from rbtofe.optimization.model import Model
from rbtofe.optimization.snapshot import Snapshots
from rbtofe.part.calibration import Calibration
from rbtofe.results.checkpoint import read_head, read_rows, write_checkpoint

_IDLE_KEYS = ("title", "output", "solver", "verify", "domain.geometry", "optimize.max_iterations")
# A checkpoint that holds no choices of its own took these as defaults, and so does not list them.
_STATED_DEFAULTS = (("design.projection", False), ("domain.discretization", "mesh"))
_SHARE_OF_TIME = 0.02


class Restart:
    """A `Keeper` in one file. It writes as often as takes a fiftieth of the run's time.

    Args:
        model: The run's.
        tables: Its problem, without defaults, to which later versions add.
        path: The file.
        extras: Gives what else is to be kept.
        calibration: The closed loop, if there is one.
    """

    def __init__(
        self,
        model: Model[Elastic],
        tables: Mapping[str, Any],
        path: Path,
        extras: Callable[[], Any],
        calibration: Calibration | None,
    ) -> None:
        self._calibration = calibration
        self._model, self._comm, self._path, self._extras = (
            model,
            model.structure.comm,
            path,
            extras,
        )
        self._problem = dict(_flatten(tables))
        self._signature, self._head, self._due = _signature(model), dict[str, Any](), 0.0

    def adopt(self) -> Any:
        """Agree to go on from the file, and return its extras.

        Raises:
            InputError: It is damaged, or comes from another problem or mesh.
        """
        head = read_head(self._comm, self._path)
        changed = changed_keys(self._problem, head)
        ours, theirs = self._signature, head["signature"]
        same, mesh = _agree(ours, theirs), 1 + 2 * self._model.structure.domain.dim
        # Earlier versions loaded whole cells and faces, and gave a roller its facets' normals. The
        # skin of an exact load can only be larger, so every design variable is in the file.
        if not (same or changed or "exact" in head) and _agree(ours[:mesh], theirs[:mesh]):
            same = ours[mesh] <= theirs[mesh]
            if same:
                warn(
                    self._comm,
                    "--resume: the run goes on with loads and supports that follow their regions "
                    "more exactly than those of the version that began it.",
                )
        if changed or not same:
            what = f"another {changed[0]}" if changed else "another mesh, loads or supports"
            raise InputError(
                f"--resume: {self._path} comes from a problem with {what}. Restore that, or add "
                f"--force to start afresh."
            )
        self._head = head
        return head["extras"]

    def restore(self, progress: Progress) -> None:
        """See `Keeper`."""
        cells = self._model.structure.domain
        extra = len(progress.auxiliary.values) * (self._comm.rank == 0)
        self._numbers = np.append(cells.cell_numbers, cells.cell_count + np.arange(extra))
        self._snapshots = Snapshots(self._model.design.free, extra)
        if self._head:
            table = read_rows(self._comm, self._path, self._head, self._numbers)
            self._snapshots.apply(progress, self._head["progress"], table)
            if self._calibration is not None and (kept := self._head.get("calibration")):
                first, count = table.shape[1] - kept["columns"], len(cells.cell_numbers)
                self._calibration.load_state_dict(kept, list(table[:count, first:].T))

    def save(self, progress: Progress, urgent: bool) -> None:
        """See `Keeper`."""
        began = time.perf_counter()
        if urgent or self._comm.bcast(began >= self._due):
            tree, table = self._snapshots.take(progress)
            head = {"problem": self._problem, "signature": self._signature, "progress": tree}
            head["exact"] = True
            if self._calibration is not None:
                numbers, arrays = self._calibration.state_dict()
                head["calibration"] = numbers | {"columns": len(arrays)}
                table = np.column_stack(
                    [table, *(np.pad(a, (0, len(table) - len(a))) for a in arrays)]
                )
            write_checkpoint(
                self._comm, self._path, head | {"extras": self._extras()}, self._numbers, table
            )
            self._due = began + (time.perf_counter() - began) / _SHARE_OF_TIME


def _agree(ours: list[float], theirs: list[float]) -> bool:
    return len(ours) == len(theirs) and np.allclose(theirs, ours, rtol=1e-7, atol=1e-9)


def changed_keys(tables: Mapping[str, Any], head: Mapping[str, Any]) -> list[str]:
    """Those in which a problem without its defaults differs from a checkpoint's. Not collective."""
    ours, theirs = dict(_flatten(tables)), head["problem"]
    if "choices" not in head["extras"]:
        ours = {key: value for key, value in ours.items() if (key, value) not in _STATED_DEFAULTS}
    return [key for key in ours | theirs if ours.get(key) != theirs.get(key)]


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if key in _IDLE_KEYS:
        return
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}[{index}]")
    elif value != []:
        yield key, value


def _signature(model: Model[Elastic]) -> list[float]:
    """Sums that tell one mesh with its numbering, supports and loads from another."""
    structure, body = model.structure, model.structure.body
    cells, owned = body.cells, body.nodes.node_map.size_local
    extent = cells.upper - cells.lower
    places, nodes = (
        (each - cells.lower) / extent for each in (cells.midpoints, body.nodes.coordinates[:owned])
    )
    marks = np.cos(cells.cell_numbers) * cells.volumes / extent.prod()
    waves = np.cos(nodes @ np.array([3.1, 4.7, 5.9])[: cells.dim])
    loads = (
        structure.loads.reshape(len(structure.loads), owned, body.elements.block).sum(axis=2)
        @ waves
    )
    own = [
        *(marks @ places),
        model.design.free.sum(),
        waves @ body.supports.fixed[:owned].sum(axis=1) + _spring_sum(body),
        *loads,
    ]
    return [cells.cell_count, *extent.tolist(), *total(structure.comm, own).tolist()]


def _spring_sum(body: Body) -> float:
    springs, cells = body.supports.springs, body.cells
    if springs is None:
        return 0.0
    places = (
        body.nodes.coordinates[springs.cell_nodes].mean(axis=1) - cells.lower
    ) / cells.cell_size
    return float(springs.halves.sum(axis=(1, 2, 3)) @ np.cos(places.sum(axis=1))) / cells.cell_size
