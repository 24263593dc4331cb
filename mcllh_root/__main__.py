"""``python -m mcllh_root`` is the same as ``mcllh``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
