"""Tune a C kernel: its tile size, its unrolling and the compiler's flags.

Each evaluation compiles the kernel in its own folder, then runs it. There is one worker, so that timings do not
disturb each other.
"""

from pathlib import Path

import popas

kernel = popas.Command(
    "cc {{ level }} {{ vectors }} -DTILE={{ 2 ** log2_tile }} -DUNROLL={{ unroll }} kernel.c -o kernel",
    link=Path(__file__).with_name("kernel.c"),
    then=["./kernel"],
    keep=["best", "failed"],
)
result = popas.minimize(
    kernel,
    {"log2_tile": 2, "unroll": 1, "level": "-O0", "vectors": "-fno-tree-vectorize"},
    bounds={
        "log2_tile": popas.Integer(1, 8),
        "unroll": popas.Integer(1, 8),
        "level": popas.Categorical(["-O0", "-O1", "-O2", "-O3"]),
        "vectors": popas.Categorical(["-fno-tree-vectorize", "-ftree-vectorize"]),
    },
    max_evals=25,
    timeout=60,
    seed=0,
    bank="autotune.h5",
)
print(f"from {result.history.f[0]:.2f} ms to {result.fun:.2f} ms with {result.x}")
