"""When a run's progress is kept, and whether what was kept is this run's. Collective."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rbtofe.common.errors import InputError
from rbtofe.common.parallel import Comm, from_root, total, warn
from rbtofe.common.state import Missing, Stateful
from rbtofe.model import Model
from rbtofe.optimization.progress import Progress
from rbtofe.results.checkpoint import read_head, read_rows, write_checkpoint
from rbtofe.results.record import RunRecord
from rbtofe.results.snapshot import Snapshots
from rbtofe.structures.body import Body
from rbtofe.structures.elastic import ElasticStructure

# These keys may change before a run is resumed. A moved geometry is recognized by `_signature`.
_FREE_KEYS: tuple[str, ...] = ("title", "output", "solver", "verify", "domain.geometry")
_FREE_KEYS += ("optimize.max_iterations", "optimize.coarse_start")
_SHARE_OF_TIME = 0.02  # that writing checkpoints may take; with less, a killed run loses more work
# Signatures are sums over the ranks, so they differ by rounding with the number of ranks.
_SIGNATURE_RTOL, _SIGNATURE_ATOL = 1e-7, 1e-9
_WAVE_NUMBERS = (3.1, 4.7, 5.9)  # arbitrary, but part of the stored format


@dataclass(frozen=True)
class _RunState(Stateful):
    """The root of all that changes while the loop runs."""

    progress: Progress
    calibration: Stateful | None

    saved = {"progress": "progress", "calibration": "calibration"}


class FileCheckpointer:
    """A `Checkpointer` in one file.

    Args:
        model: The model that is optimized.
        tables: The problem's keys. Defaults are left out, since later versions add more.
        path: The file.
        record: The run's history and costs.
        calibration: What corrects the cells' responses by the fitted part's, if anything does.
    """

    def __init__(
        self,
        model: Model[ElasticStructure],
        tables: Mapping[str, Any],
        path: Path,
        record: RunRecord,
        calibration: Stateful | None,
    ) -> None:
        self._model, self._path = model, path
        self._comm = model.structure.comm
        self._record, self._calibration = record, calibration
        self._problem = dict(_flatten(tables))
        self._signature = _signature(model)
        self._head: dict[str, Any] = {}
        self._due = 0.0

    def resume(self, force: bool) -> None:
        """Go on from the file if there is one. The record does so now, and the loop in `restore`.

        Raises:
            InputError: It is damaged or comes from another problem, and `force` is not set.
        """
        if not from_root(self._comm, self._path.exists):
            return
        try:
            head = read_head(self._comm, self._path)
            self._require_same_problem(head)
        except InputError:
            if not force:
                raise
            warn(self._comm, f"--resume: {self._path} does not fit, so the run starts afresh.")
            return
        self._head = head
        self._record.load_state_dict(head["record"])

    def _require_same_problem(self, head: Mapping[str, Any]) -> None:
        changed = changed_keys(self._problem, head)
        current, stored = self._signature, head["signature"]
        same = _agree(current, stored)
        free = 1 + 2 * self._model.structure.domain.dim  # the entry that counts the free cells
        # The entries before it describe the mesh. An older format may have spread its loads over
        # whole cells. An exact load holds no fewer cells solid, so the file has every variable.
        excused = head.get("whole_cell_loads") and _agree(current[:free], stored[:free])
        if not (same or changed) and excused and current[free] <= stored[free]:
            warn(
                self._comm,
                "--resume: the run goes on with loads and supports that follow their regions "
                "more exactly than those of the version that began it.",
            )
        elif changed or not same:
            what = f"another {changed[0]}" if changed else "another mesh, loads or supports"
            raise InputError(
                f"--resume: {self._path} comes from a problem with {what}. Restore that, or add "
                f"--force to start afresh."
            )

    def restore(self, progress: Progress) -> None:
        """See `Checkpointer`."""
        cells = self._model.structure.domain
        auxiliary = len(progress.auxiliary.values) * (self._comm.rank == 0)
        self._numbers = cells.cell_numbers
        if auxiliary:
            self._numbers = np.append(self._numbers, cells.cell_count + np.arange(auxiliary))
        self._snapshots = Snapshots(self._model.design.free, auxiliary)
        if self._head:
            table = read_rows(self._comm, self._path, self._head, self._numbers)
            state = self._snapshots.decode(self._head["state"], table)
            # The fitted check may have been turned on or off since.
            if self._calibration is None or state["calibration"] is None:
                state["calibration"] = Missing.MISSING
            _RunState(progress, self._calibration).load_state_dict(state)

    def save(self, progress: Progress, urgent: bool) -> None:
        """See `Checkpointer`."""
        began = time.perf_counter()
        if urgent or self._comm.bcast(began >= self._due):
            state = _RunState(progress, self._calibration).state_dict()
            tree, table = self._snapshots.encode(state)
            head = {
                "problem": self._problem,
                "signature": self._signature,
                "record": self._record.state_dict(),
                "state": tree,
            }
            write_checkpoint(self._comm, self._path, head, self._numbers, table)
            self._due = began + (time.perf_counter() - began) / _SHARE_OF_TIME


def stored_choices(comm: Comm, path: Path, tables: Mapping[str, Any]) -> list[bool]:
    """The `Choices` of set-up that a checkpoint of this problem holds; none if there is none."""
    if from_root(comm, path.exists):
        with suppress(InputError):  # resuming says what is wrong with it
            head = read_head(comm, path)
            if not changed_keys(tables, head):
                return head["record"]["choices"]
    return []


def _agree(current: list[float], stored: list[float]) -> bool:
    return len(current) == len(stored) and np.allclose(
        stored, current, rtol=_SIGNATURE_RTOL, atol=_SIGNATURE_ATOL
    )


def changed_keys(tables: Mapping[str, Any], head: Mapping[str, Any]) -> list[str]:
    """The keys in which a problem without defaults differs from a checkpoint's. Not collective."""
    stored = head["problem"]
    unlisted = head.get("unlisted", ())
    current = {key: value for key, value in _flatten(tables) if [key, value] not in unlisted}
    return [key for key in current | stored if current.get(key) != stored.get(key)]


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted keys and the values of nested tables, without the `_FREE_KEYS`."""
    if key in _FREE_KEYS:
        return
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}[{index}]")
    elif value != []:
        yield key, value


def _signature(model: Model[ElasticStructure]) -> list[float]:
    """Sums that tell one mesh with its numbering, supports and loads from another; replicated.

    In order: the count of cells; the extent along each axis; a moment of the cells' numbers along
    each axis; the count of free cells; the supports; and each vector of the load basis. Supports
    and loads are weighted by a wave in space, so that moving one changes its sum.
    """
    structure = model.structure
    body = structure.body
    cells = body.cells
    owned = body.nodes.node_map.size_local
    extent = cells.upper - cells.lower
    centres = (cells.midpoints - cells.lower) / extent
    nodes = (body.nodes.coordinates[:owned] - cells.lower) / extent
    cell_weights = np.cos(cells.cell_numbers) * cells.volumes / extent.prod()
    waves = np.cos(nodes @ np.array(_WAVE_NUMBERS)[: cells.dim])
    forces = structure.loads.reshape(len(structure.loads), owned, body.elements.block)
    sums = [
        *(cell_weights @ centres),
        model.design.free.sum(),
        waves @ body.supports.fixed[:owned].sum(axis=1) + _spring_sum(body),
        *(forces.sum(axis=2) @ waves),
    ]
    if structure.motions is not None:
        sums += [*(waves @ structure.motions.liftings[:owned].sum(axis=1))]
    return [cells.cell_count, *extent.tolist(), *total(structure.comm, sums).tolist()]


def _spring_sum(body: Body) -> float:
    """This rank's part of the signature for the supports that are springs."""
    springs = body.supports.springs
    if springs is None:
        return 0.0
    size = body.cells.cell_size
    centres = (body.nodes.coordinates[springs.cell_nodes].mean(axis=1) - body.cells.lower) / size
    return float(springs.halves.sum(axis=(1, 2, 3)) @ np.cos(centres.sum(axis=1))) / size
