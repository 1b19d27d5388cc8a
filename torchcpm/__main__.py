"""``python -m torchcpm``."""

import sys

from torchcpm.cli import main

if __name__ == "__main__":
    sys.exit(main())
