"""Shape a cooling fin with a compiled MPI program that reads an input deck.

For a given amount of metal, the fin that sheds most heat is parabolic: taper 2, and here 0.1063 m long, with a
conductance of 5.313 W/(m K). Needs a C compiler, and mpicc and mpiexec from one MPI (the `mpich` extra has both).
"""

import os
import subprocess
import sys
from pathlib import Path

import popas

here, program = Path(__file__).parent, Path("fin").absolute()
os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)  # where pip puts mpicc
subprocess.run(["mpicc", "-O2", "-o", program, here / "fin.c", "-lm"], check=True)

fin = popas.Command(
    [program, "fin.deck"],
    templates=here / "fin.deck.j2",
    resources=popas.Resources(ranks=2, oversubscribe=True),  # so that it runs on any laptop
    outputs={"conductance": {"pattern": r"conductance = (\S+)"}},
    keep=["best", "failed"],
)
print(fin.placement(workers=2))

result = popas.minimize(
    fin,
    {"length": 0.06, "taper": 0.5},
    bounds={"length": (0.02, 0.15), "taper": (0, 3)},
    objective=popas.Maximize("conductance"),
    workers=2,
    timeout=60,
    max_evals=30,
    bank="fin.h5",
)
print(f"length {result.x['length']:.4f} m, taper {result.x['taper']:.2f}: {result.fun:.4f} W/(m K)")
print("its deck and output are in", result.history.folder[result.history.best])
sys.exit(result.exit_code)
