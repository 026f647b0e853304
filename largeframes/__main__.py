"""``python -m largeframes``."""

import sys

from largeframes.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
