"""The bank on disk: an HDF5 snapshot, and a journal of what has happened since."""

from popas.bank.reader import open_bank
from popas.bank.writer import Bank

__all__ = ["Bank", "open_bank"]
