"""Print the lowest versions that pyproject.toml allows, of the required packages and any extras."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parent.with_name("pyproject.toml").read_text())["project"]
extras = [item for extra in sys.argv[1:] for item in project["optional-dependencies"][extra]]
print(*{item.replace(">=", "==") for item in project["dependencies"] + extras if ">=" in item})
