"""The command line. Each command parses, calls and prints, and imports heavy modules only when it runs."""
