"""The same as `paladmm train`."""

import sys

from paladmm.cli._main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
