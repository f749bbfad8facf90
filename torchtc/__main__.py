import sys

from torchtc.cli import main

sys.exit(main())
