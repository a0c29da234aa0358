"""Mesh and surface files of other programs. One process reads each, without MPI."""
