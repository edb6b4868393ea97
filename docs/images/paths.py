"""Draw paths.png from the examples in paths.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

here, names = Path(__file__).parent, {}
page = (here.parent / "guides" / "paths.md").read_text()
for block in re.findall(r"```python\n(.*?)```", page, re.S):
    exec(block, names)
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.4), layout="constrained")
names["path"].plot(left)
names["cv"].plot(right)
figure.savefig(here / "paths.png", dpi=100)
