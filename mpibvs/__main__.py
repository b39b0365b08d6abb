"""`python -m mpibvs`."""

import sys

from mpibvs.cli import main

sys.exit(main())
