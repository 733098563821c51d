"""``python -m pyml``."""

from pyml.cli.main import main

if __name__ == "__main__":
    main()
