"""Copy the study beside this file into ./cooling, and do there what you would type in a shell."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

folder = Path("cooling")
folder.mkdir(exist_ok=True)
for name in ("study.toml", "cool.sh", "readings.csv"):
    shutil.copy(Path(__file__).with_name(name), folder)

for command in ["run", "report"] if find_spec("matplotlib") else ["run"]:
    print(f"$ popas {command}", flush=True)
    subprocess.run([sys.executable, "-m", "popas", command], cwd=folder, check=True)
