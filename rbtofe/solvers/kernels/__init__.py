"""Element matrices, and the Numba kernels that multiply with them. Nothing here is collective.

Each rank works on its part of K, the sum over its owned cells. A *nodal vector* has the shape
(groups, local nodes, 4), so that a node's four *lanes* fill a SIMD register. With three unknowns at
a node, a group is one load, and the fourth lane means nothing. With two, the solver puts two loads
in a group; see `lanes`. The kernels index such arrays as flat ones; see `rbtofe.common.simd`.
"""
