"""Ask and tell, over a method and a bank."""

from popas.optimizer.ask_tell import Optimizer, Trial

__all__ = ["Optimizer", "Trial"]
