"""A pytest plugin that loads the kernel from the folder IVM_KERNEL_BUILD instead of the installed one."""

import importlib.machinery
import importlib.util
import os
import sys

NAME = "ivm.counting.heavy_light._kernel"

spec = importlib.machinery.PathFinder.find_spec(NAME, [os.environ["IVM_KERNEL_BUILD"]])
if spec is None:
    raise ImportError(
        f"IVM_KERNEL_BUILD={os.environ['IVM_KERNEL_BUILD']} holds no kernel; build it there first"
    )
sys.modules[NAME] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[NAME])
