"""Levenberg–Marquardt and its multilevel form, for any residual."""
