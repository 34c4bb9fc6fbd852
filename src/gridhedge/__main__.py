"""`python -m gridhedge` is the command line."""

import sys

from gridhedge.cli import main

if __name__ == "__main__":
    sys.exit(main())
