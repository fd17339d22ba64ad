"""``python -m hodlr``."""

import sys

from hodlr._cli import main

if __name__ == "__main__":
    sys.exit(main())
