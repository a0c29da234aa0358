"""Everything that calls Gmsh: CAD files, .geo scripts, and filling a surface with cells.

Gmsh can crash or never finish, so a run never loads it. `attempts` starts a child process, without
MPI, for a function of `mesh`, `surface` or `filling`, and a cut part starts one for `interior`. The
other modules serve those, and work on Gmsh's current model.
"""
