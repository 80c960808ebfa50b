"""Python runs this at start-up in a process that has this folder on its PYTHONPATH."""

import os

from tests.chaos.plants import PLANTS

PLANTS[os.environ["CHAOS_PLANT"]].plant()
