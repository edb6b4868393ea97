"""The peers that cannot share our environment, and how to install them."""

import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).parent.parent
REQUIREMENTS = {
    "adelie": ["adelie", "numpy<2"],
    "tfp": ["tensorflow-probability[tf]==0.25.0", "scipy"],
}


def python_for(solver):
    """The interpreter of the solver's own environment if there is one, and otherwise ours."""
    own = ROOT / f".venv-{solver}" / "bin" / "python"
    return own if own.exists() else Path(sys.executable)


def install(peer):
    if peer == "glmnet":
        if shutil.which("apt-get") is None:
            raise SystemExit("install R, and then glmnet with install.packages('glmnet')")
        subprocess.run(["apt-get", "update"], check=True)
        subprocess.run(["apt-get", "install", "-y", "r-cran-glmnet"], check=True)
    else:
        venv.create(ROOT / f".venv-{peer}", with_pip=True)
        subprocess.run([python_for(peer), "-m", "pip", "install", *REQUIREMENTS[peer]], check=True)
