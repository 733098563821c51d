"""Objectives that are means over samples, and their solvers."""
