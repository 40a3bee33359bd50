"""`python train.py ...` is `eegdl train ...`."""

import sys

from eegdl.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
