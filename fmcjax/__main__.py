"""`python -m fmcjax`, the same as the `fmcjax` command."""

import sys

from fmcjax._cli.command import main

if __name__ == "__main__":
    sys.exit(main())
