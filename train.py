"""The same as `unfolded-vamp train`. See `python train.py --help`."""

import sys

from unfolded_vamp.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
