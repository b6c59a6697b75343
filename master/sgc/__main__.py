import sys

from sgc.cli.main import main

sys.exit(main())
