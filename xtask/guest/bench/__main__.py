"""Measures drp beside its peers, in a guest where a nanosecond is an instruction.

The guest has one processor, so a time holds the work of the daemon, the relay and any server too.
"""

import sys

import calls
import footprint
import launches
import rig
import transfers
import workloads

PARTS = {"calls": calls, "launches": launches, "workloads": workloads, "transfers": transfers, "footprint": footprint}

rig.set_up()
for name in sys.argv[1:]:
    PARTS[name].run()
