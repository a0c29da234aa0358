"""Checks that the installed FEniCSx can do the job, each with its remedy."""

import os
import sys
from importlib import import_module, metadata
from pathlib import Path

from rbtofe.common.caches import ensure_writable_caches

_REMEDY = "Run `pip install '.[wheels]'` in the rbtofe folder, or use a real-valued DOLFINx 0.11."


def require_fenicsx() -> None:
    """Start MPI and load DOLFINx, or raise an `ImportError` of one line."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and any(metadata.distributions(name="mpich")):
        raise ImportError(
            "Open MPI's mpirun started rbtofe, which is installed with MPICH. "
            f"Launch it with {Path(sys.executable).with_name('mpirun')}."
        )
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        # MPICH waits by spinning, which starves the working rank when cores are too few.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    ensure_writable_caches()
    try:
        import_module("mpi4py.MPI")
        petsc = import_module("petsc4py.PETSc")
        dolfinx = import_module("dolfinx")
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ImportError(f"DOLFINx with PETSc does not load ({cause}). {_REMEDY}") from None
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise ImportError(f"DOLFINx {dolfinx.__version__} is too old. {_REMEDY}")
    if petsc.ScalarType.__name__ != "float64":
        raise ImportError(f"This DOLFINx computes in {petsc.ScalarType.__name__}. {_REMEDY}")
