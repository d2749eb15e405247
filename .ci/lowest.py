"""Print constraints that pin each package that users install to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
(in_all,) = re.findall(r"\[(.*)\]", extras["all"][0])
for requirement in sum((extras[name] for name in in_all.split(",")), project["dependencies"]):
    name, bound = re.findall(r"^([\w-]+).*?>=([\w.]+)", requirement)[0]
    print(f"{name}=={bound}")
