"""Maps from design variables to physical density, each beside its adjoint."""
