"""Which operators Apple's MPS lacks, according to the table that PyTorch is built from."""

import re
from functools import cache
from importlib.resources import files

TABLE = "packaged/ATen/native/native_functions.yaml"


@cache
def missing():
    """Names, such as ``"special_ndtri"``, with a kernel for the CPU and none that serves MPS."""
    backends, delegates = {}, {}
    for entry in files("torchgen").joinpath(TABLE).read_text("utf-8").split("\n- func: ")[1:]:
        name, dispatch = entry.partition("(")[0], entry.partition("\n  dispatch:\n")[2]
        keys = re.findall(r"^    ([\w, ]+):", dispatch, re.MULTILINE)
        backends[name] = set(re.findall(r"\w+", " ".join(keys)))
        if delegate := re.search(r"^  structured_delegate: (\S+)", entry, re.MULTILINE):
            delegates[name] = delegate[1]

    def lacks(name):
        keys = backends[name] | backends.get(delegates.get(name), set())
        return "CPU" in keys and not any(k == "MPS" or k.startswith("Composite") for k in keys)

    # pinv is written for all devices, but in terms of the singular values.
    return {*filter(lacks, backends), *["linalg_pinv.atol_rtol_tensor"] * lacks("_linalg_svd")}
