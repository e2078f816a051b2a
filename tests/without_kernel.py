"""Run a notebook in a fork of a process that has imported the libraries, which is much quicker than a new kernel."""

import json
import multiprocessing
import os
import traceback

from execnb.shell import CaptureShell

IMPORTED = ["dynsamp", "dynsamp.show.style", "execnb.shell", "matplotlib.pyplot", "pytest", "scipy.signal"]
IMPORTED += ["numba.core.registry", "numba.np.arraymath", "numba.np.linalg", "skimage.data"]


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code" and "".join(cell["source"]).strip()]


def run_cells(path):
    os.chdir(path.parent)
    shell = CaptureShell(mpl_format="png")
    shell.user_ns.pop("__file__", None)  # a kernel has none, and the notebooks tell themselves from modules by that
    cells = code_cells(json.loads(path.read_bytes()))
    for cell in cells:
        cell["outputs"] = [dict(output) for output in shell.run("".join(cell["source"]))]
        if shell.exc:
            raise RuntimeError("".join(traceback.format_exception(shell.exc)))
    return cells


def executed_cells(path, timeout):
    """The code cells with fresh outputs. A cell that fails raises."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(IMPORTED)
    with context.Pool(1) as pool:
        return pool.apply_async(run_cells, [path]).get(timeout)
