"""Runs hm-toolbox under Octave, from the folder that HM_TOOLBOX names.

The toolbox solves A X + X A' + C = 0, so its right-hand sides are ours negated.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import harness
import numpy as np
import scipy.io


def run(script, **variables):
    """Run `script`, which sets `seconds` and `result`, and return those two."""
    if "HM_TOOLBOX" not in os.environ or shutil.which("octave-cli") is None:
        raise harness.Skip("install Octave, and set HM_TOOLBOX to a checkout of hm-toolbox")
    program = (
        "warning off; pkg load control statistics; addpath(getenv('HM_TOOLBOX')); load data.mat;"
        f"{script}save -v6 result.mat seconds result;"
    )
    environment = os.environ | {"HM_TOOLBOX": str(Path(os.environ["HM_TOOLBOX"]).resolve())}
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(Path(folder, "data.mat"), variables, oned_as="column")
        command = ["octave-cli", "--quiet", "--eval", program]
        subprocess.run(command, cwd=folder, env=environment, check=True)
        saved = scipy.io.loadmat(Path(folder, "result.mat"))
    return np.squeeze(saved["seconds"])[()], saved["result"]
