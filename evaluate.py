"""The same as `unfolded-vamp evaluate`. See `python evaluate.py --help`."""

import sys

from unfolded_vamp.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
