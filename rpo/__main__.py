import sys

from rpo.cli.main import main

sys.exit(main())
