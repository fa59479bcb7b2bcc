"""A local run: what every local solver offers, to the user or to a multistart method."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import Any, ClassVar

from popas.methods.protocol import Context, Found, Request

# A run has reached the noise when its decrease is at most this many noise levels (Moré and Wild's μ).
NOISE_MULTIPLE = 1.0


class End(Enum):
    """How a run ended."""

    CONVERGED = "Converged to a local minimum."
    NOISE = (
        "Converged to within the noise: the decrease fell below the noise level. Less noise would allow more digits."
    )
    EDGE = (
        "Stopped at the edge of a region where the simulation fails, f jumps or a yes/no output says no, with f still "
        "falling towards it. Declare that edge as a bound or as a constraint on a smooth output if you can."
    )
    PLATEAU = (
        "Stopped on a plateau, which need not be a minimum: f does not change when some variables move far. A term may "
        "have died away, or the simulation returns a fixed penalty. Try another start, or bounds that keep it away."
    )
    STALLED = (
        "Stalled in a narrow valley or at a kink, where a minimum could not be verified. If f is a sum or maximum of "
        "smooth outputs, declare that with SumOfSquares, SumOfAbs or MaxOf; "
        "if a variable spans decades, give it log=True; and if it rides on a huge offset, subtract that."
    )
    INFEASIBLE = "Stopped where the constraint violation is locally least. Try another start, or relax the constraints."
    UNBOUNDED = "f seems to fall without limit. Add bounds or constraints."

    @property
    def at_minimum(self) -> bool:
        return self in (End.CONVERGED, End.NOISE)


class Run(ABC):
    """One descent from a row that did not fail. The rules of `Search` hold for it too."""

    #: Whether it models the kinks of a declared sum of absolute values or maximum, and so cannot stall on them.
    models_kinks: ClassVar[bool] = False

    def __init__(self, context: Context, center: int, radius: float, number: int) -> None:
        self.context = context
        #: The row it stands on.
        self.center = center
        #: The length of its present steps, in z.
        self.radius = radius
        self.number = number
        self.end: End | None = None

    @abstractmethod
    def propose(self, count: int) -> list[Request]:
        """At most `count` points that it needs. With nothing under way, at least one, or it sets `end`."""

    def speculate(self, count: int) -> list[Request]:
        """At most `count` points that might help, for spare workers. It never waits for these."""
        return []

    @abstractmethod
    def observe(self, request: Request, row: int) -> None:
        """Take a result. Cheap: fits belong in `propose`."""

    def adopt(self, requests: list[Request]) -> bool:
        """Whether it takes over these points near its start, which are under way, and will observe them."""
        return False

    @property
    def verifying(self) -> bool:
        """Whether it has converged, and only looks for the evidence."""
        return False

    def forecast(self) -> tuple[Any, float] | None:
        """(z, f) of the minimum it seems bound for, if a trusted model says so."""
        return None

    def found(self) -> Found:
        """Its answer so far."""
        return Found(self.center)

    def report(self) -> dict[str, Any]:
        return {}

    def state(self) -> dict[str, Any]:
        return {"center": int(self.center), "radius": float(self.radius), "end": self.end and self.end.name}

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from `state`, on a run just begun at its centre and radius."""
        self.end = End[state["end"]] if state["end"] else None
