#!/usr/bin/env bash
# What scripts/test-debian.sh runs in its root. It suits any environment with `.[fenicsx]`, pytest,
# pytest-timeout and hypothesis. Arguments choose among the steps: scripts, ranks, signals, tutorial.
set -euo pipefail
cd "$(dirname "$0")/.."

pytest=(python -m pytest -q --color=no -p no:cacheprovider)
python -c '
from mpi4py import MPI
import dolfinx, petsc4py, platform
print(f"Python {platform.python_version()}, DOLFINx {dolfinx.__version__},",
      f"petsc4py {petsc4py.__version__},", *MPI.get_vendor())'

(($#)) || set -- scripts ranks signals tutorial
for step; do
    echo "== $step"
    case $step in
    scripts) "${pytest[@]}" -s --timeout 900 tests/test_forms.py -k scripts_meet ;;
    # The solvers, forms, shared folders, parallel HDF5 and the helper processes.
    ranks) timeout 1800 mpirun -n 2 "${pytest[@]}" -x -m 'ranks and not full' tests/common \
        tests/solvers/test_{compiler,linear}.py tests/test_{clusters,form_spaces,forms}.py \
        tests/results/test_files.py tests/geometry/test_formats.py ;;
    signals) "${pytest[@]}" -m full tests/test_clusters.py -k signal ;;
    tutorial) timeout 3600 "${pytest[@]}" -p no:timeout --disable-warnings -m full \
        tests/test_docs.py -k tutorial ;;
    *) echo "There is no step $step." >&2 && exit 2 ;;
    esac
done
