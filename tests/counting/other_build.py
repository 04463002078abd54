"""A pytest plugin that takes the native modules from the install in IVM_KERNEL_BUILD, not the usual one."""

import importlib.util
import os
import sys
from pathlib import Path

root = Path(os.environ["IVM_KERNEL_BUILD"])
if not (libraries := sorted(root.glob("ivm/counting/*/_*.so"))):
    raise ImportError(f"IVM_KERNEL_BUILD={root} holds no kernels; install the package there first")
for library in libraries:
    name = ".".join([*library.parent.relative_to(root).parts, library.name.split(".")[0]])
    spec = importlib.util.spec_from_file_location(name, library)
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
