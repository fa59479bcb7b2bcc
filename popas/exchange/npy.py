"""Reading a structured array: libEnsemble's history, or popas's own export."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from popas.bank.tables import flat_columns
from popas.exchange.sheet import Sheet
from popas.problem.arrays import Array
from popas.problem.errors import InputError

# NumPy's own limit is too low for the field names of a thousand variables.
MAX_HEADER = 2**20
# The fields that say an evaluation ended, and our columns' fields: today's name, then that before libEnsemble 0.9.
ENDED = ("sim_ended", "returned")
RECORDS = {
    "worker": ("sim_worker",),
    "start": ("sim_started_time", "given_time"),
    "end": ("sim_ended_time", "returned_time"),
}
# What libEnsemble and its generators add to the history; none of it came from the simulation.
BOOKKEEPING = frozenset(
    """sim_id _id gen_worker gen_started_time gen_ended_time gen_time last_gen_time sim_started given last_given_time
    gen_informed gen_informed_time given_back last_given_back_time cancel_requested kill_sent priority paused
    resource_sets num_procs num_gpus num_nodes procs_per_node x_on_cube local_pt local_min known_to_aposmm started_run
    num_active_runs dist_to_unit_bounds dist_to_better_l dist_to_better_s ind_of_better_l ind_of_better_s pt_id
    """.split()  # noqa: SIM905
)


def read_npy(path: Path) -> Sheet:
    try:  # mapped, so that a header cannot ask for more memory than the file fills
        table = np.load(path, mmap_mode="r", allow_pickle=False, max_header_size=MAX_HEADER)
    except (ValueError, OSError, EOFError, OverflowError) as error:
        if "object" in str(error).casefold():
            raise InputError(
                f"{path} holds Python objects, which only unpickling could read; save it again without those fields"
            ) from None
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    if not table.dtype.names or table.ndim != 1:
        raise InputError(f"{path} is a plain array, whose columns have no names; save a structured array or CSV")
    fields = {name: table[name] for name in table.dtype.names if table.dtype[name].base.kind in "fiubSU"}
    kept = np.ones(len(table), bool)
    if ended := next((name for name in ENDED if name in fields), None):
        for name, wanted in ((ended, True), ("kill_sent", False)):
            if name in fields:
                kept &= fields.pop(name).astype(bool).all(axis=tuple(range(1, table[name].ndim))) == wanted
        ours = {theirs: name for name, spellings in RECORDS.items() for theirs in spellings if name not in fields}
        fields = {ours.get(name, name): values for name, values in fields.items() if name not in BOOKKEEPING}
    columns = flat_columns({name: values[kept] for name, values in fields.items()})
    cells = [_cells(values) for values in columns.values()]
    return Sheet(str(path), list(columns), cells, np.flatnonzero(kept).tolist(), "row", skipped=int((~kept).sum()))


def _cells(values: Array) -> Array | Sequence[str]:
    if values.dtype.kind == "S":
        return [text.decode(errors="replace") for text in values.tolist()]
    return values.tolist() if values.dtype.kind == "U" else np.asarray(values)
