"""Run files and data files."""
