import sys

from torchddc.check.command import main

if __name__ == "__main__":
    sys.exit(main())
