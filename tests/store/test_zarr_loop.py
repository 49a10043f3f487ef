import subprocess
import sys

# In a process of its own, so that zarr's loop is new and asleep.
LOSING_WAKE_UPS = """
import itertools, sys, time
from pathlib import Path
import zarr.core.sync
from labtomo.store.zarr_record import read_record

loop = zarr.core.sync._get_loop()
time.sleep(0.2)
wake, wake_ups = loop._write_to_self, itertools.count()
loop._write_to_self = lambda: None if next(wake_ups) % 10 == 0 else wake()
print(len(read_record(Path(sys.argv[1])).rows))
"""


def test_a_record_is_read_though_the_first_and_every_tenth_wake_up_is_lost(original):
    command = [sys.executable, "-c", LOSING_WAKE_UPS, original / "counts.zarr"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.strip() == "9"
