"""The process that compiles the kernels computes the same as those that load them."""

import os
import subprocess
import sys

PROGRAM = """
import dynsamp as ds
clean = ds.brain_slices(4)
pairs = ds.Pairs(clean, ds.add_noise(clean, gaussian=0.05, missing=0.03, seed=0))
print(ds.learn(pairs, method="full-bfgs", workers=1).weights)
"""


def test_the_first_run_gives_the_weights_of_later_ones(tmp_path):
    environment, command = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, [sys.executable, "-c", PROGRAM]
    first = subprocess.check_output(command, env=environment)
    assert b"gaussian" in first and list(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output(command, env=environment) == first
