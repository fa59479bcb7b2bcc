"""The one loop: ask, dispatch, collect, tell, stop."""

from popas.manager.loop import Manager, Settings

__all__ = ["Manager", "Settings"]
