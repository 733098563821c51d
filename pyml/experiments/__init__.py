"""The papers' tables and figures, and the sweeps and plots that make them."""
