"""SIMP elasticity: loads, supports, responses and their derivatives."""
