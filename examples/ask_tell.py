"""Correct with the acquisition software's own detector: python ask_tell.py [ADDRESS]"""

import sys

from dmctl import Client


def brightness(dm):
    """Replace this: take a NEW frame with your microscope, and return its mean less the offset."""
    return dm.measure("meter").value


with Client(*sys.argv[1:2]) as dm:
    dm.acquire(ttl_s=60)
    before = brightness(dm)
    job = dm.correct("external", ["dm1"], max_order=3).job
    try:
        while not (asked := dm.ask(job)).done:
            dm.tell(job, asked.probe, brightness(dm))
    finally:
        dm.cancel(job)  # takes the probe away if we failed, and is harmless if not
    dm.wait(job)  # raises if the job failed
    print(f"Brightness, after over before: {brightness(dm) / before:.2f}")
