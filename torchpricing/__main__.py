"""`python -m torchpricing`"""

import sys

from torchpricing.cli import main

if __name__ == "__main__":
    sys.exit(main())
