"""`python -m crossedlib`: the same as the `crossedlib` command."""

import sys

from crossedlib.compendium._cli import main

if __name__ == "__main__":
    sys.exit(main())
