"""Make tfp-tutorial.png by running the tutorial's code: ``python docs/images/tfp_tutorial.py``."""

import re
from pathlib import Path

here, names = Path(__file__).parent, {}
page = (here.parent / "guides" / "tfp-tutorial.md").read_text()
for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
    exec(block, names)
names["figure"].savefig(here / "tfp-tutorial.png", dpi=110)
