"""Continua on a true shape: the immersed grid that steers, and the fitted mesh that judges."""
