"""`python -m torch_gekpls` is the `torch-gekpls` command."""

import sys

from .cli import main

sys.exit(main())
