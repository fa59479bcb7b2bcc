"""Study files: `minimize`'s arguments in TOML."""

from popas.cli.study.file import Study

__all__ = ["Study"]
