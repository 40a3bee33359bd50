"""Print the oldest allowed version of each direct dependency, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines]
for line in project["dependencies"] + extras:
    if not (found := re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", line)):
        raise SystemExit(f"pyproject.toml gives no minimum for {line}.")
    print(f"{found[1]}=={found[2]}")
    if found[1] == "torch":  # braindecode imports torchaudio, which works only beside its own torch
        print(f"torchaudio=={found[2]}")
