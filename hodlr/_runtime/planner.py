"""The order in which routes are tried: by their predicted times.

Each route gives a sequence of costs that rise, as each uses more facts than the last. Only the
cheapest route is asked for its next one, so a fact that cannot change the choice is never found.
"""

import heapq
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from hodlr._runtime.costs import Cost, Work
from hodlr._runtime.errors import FAILURES, ConvergenceError, NotApplicableError, as_failure
from hodlr._runtime.memory import fits_in_memory

#: Weighing other routes takes longer than it could save on one of fewer seconds.
WORTH_PLANNING = 5e-3

#: The last one stands. A route that does not apply raises `NotApplicableError` or the like.
Costs: TypeAlias = Generator[Cost, None, None]
_Route = TypeVar("_Route")


def applies_if(condition: object) -> None:
    """End the costs of a route, and keep it out, unless `condition` holds."""
    if not condition:
        raise NotApplicableError("The method does not apply to these data.")


@dataclass
class Offer(Generic[_Route]):
    """A route, and what is known of its cost."""

    route: _Route
    costs: Iterator[Cost] | None
    cost: Cost = Cost(Work())  # noqa: RUF009
    seconds: float = math.inf
    #: What keeps the route out.
    obstacle: Exception | None = None

    def refine(self, fits: Callable[[float], bool]) -> None:
        """Take the next cost, if this one fits in memory. After the last, `costs` is None."""
        costs, self.costs = self.costs, None
        assert costs is not None
        try:
            if not fits(self.cost.nbytes):
                raise MemoryError
            self.cost = next(costs)
            self.costs, self.seconds = costs, self.cost.work.seconds
        except StopIteration:
            pass
        except FAILURES as error:
            self.obstacle = as_failure(error)

    def __str__(self) -> str:
        if self.obstacle is not None:
            fits = not isinstance(self.obstacle, MemoryError)
            return f"{self.route} does not {'apply' if fits else 'fit'}"
        return f"{self.route}: {'' if self.costs is None else 'over '}{self.seconds:.2g} s"


class Plan(Generic[_Route]):
    """Gives out the offers that apply and fit, the cheapest first.

    The first that applies is taken at once if it is not `WORTH_PLANNING` for.
    """

    def __init__(self, routes: Iterable[tuple[_Route, Iterator[Cost]]]) -> None:
        #: All that have been weighed.
        self.offers: list[Offer[_Route]] = []
        self._fitting = 0.0
        self._settling, self._waiting = self._cheapest_first(routes), list[Offer[_Route]]()

    def _fits(self, nbytes: float) -> bool:
        """Ask the system, which takes a millisecond, only about more than is known to fit."""
        if nbytes > self._fitting and fits_in_memory(nbytes):
            self._fitting = nbytes
        return nbytes <= self._fitting

    def _cheapest_first(
        self, routes: Iterable[tuple[_Route, Iterator[Cost]]]
    ) -> Iterator[Offer[_Route]]:
        heap, is_first = [], True
        for index, (route, costs) in enumerate(routes):
            self.offers.append(offer := Offer(route, costs))
            offer.refine(self._fits)
            while is_first and offer.costs and offer.seconds < WORTH_PLANNING:
                offer.refine(self._fits)
            if offer.obstacle is None:
                if is_first and offer.seconds < WORTH_PLANNING:
                    yield offer
                else:
                    heap.append((offer.seconds, index, offer))
                is_first = False
        heapq.heapify(heap)
        while heap:
            _, index, offer = heapq.heappop(heap)
            if offer.costs is None:
                yield offer
                continue
            offer.refine(self._fits)
            if offer.obstacle is None:
                heapq.heappush(heap, (offer.seconds, index, offer))

    def __iter__(self) -> "Plan[_Route]":
        return self

    def __next__(self) -> Offer[_Route]:
        return self._waiting.pop(0) if self._waiting else next(self._settling)

    def advance(self, seconds: float, revised: Callable[[Offer[_Route]], float]) -> bool:
        """Put an offer next whose `revised` time, which is no less, is under `seconds`; if any."""
        index = 0
        while index < len(self._waiting) or self._settle():
            if self._waiting[index].seconds >= seconds:
                break
            if revised(self._waiting[index]) < seconds:
                self._waiting.insert(0, self._waiting.pop(index))
                return True
            index += 1
        return False

    def _settle(self) -> bool:
        offer = next(self._settling, None)
        self._waiting += [offer] if offer else []
        return offer is not None

    def __str__(self) -> str:
        weighed = (offer for offer in self.offers if offer.seconds < math.inf)
        lines: dict[str, str] = {}
        for offer in sorted(weighed, key=lambda each: (each.obstacle is not None, each.seconds)):
            lines.setdefault(str(offer.route), str(offer))
        return "\n  ".join(["Predicted times:", *lines.values()])


class TooDearError(ConvergenceError):
    """A route has given up for a cheaper one. It is taken up again if the others fail."""


@dataclass
class Budget:
    """Lets a running route give up, when what is left of it is dearer than another route."""

    offer: Offer[Any] | None = None
    plan: Plan[Any] | None = None
    #: The seconds beyond which the route would not have been begun.
    limit: float = math.inf

    def expect(self, done: float, left: float, spread: float = 0) -> None:
        """Take the steps `done` and `left`, and the rank or bandwidth that has been reached."""
        if self.offer is None or self.plan is None or not self.offer.cost.steps:
            return
        cost = self.offer.cost
        wider = max(1, spread / (cost.spread or math.inf)) ** 2
        longer = max(1, (done + left) / cost.steps)
        seconds = self.offer.seconds * wider * left / cost.steps

        def revised(other: Offer[Any]) -> float:
            # What is harder than predicted for this route is so for any that assumes the same.
            factor = (longer if other.cost.steps else 1) * (wider if other.cost.spread else 1)
            return other.seconds * factor

        if seconds > self.limit:
            raise ConvergenceError(f"The iteration stalls, and would take {seconds:.2g} s more.")
        if seconds > self.offer.seconds and self.plan.advance(seconds, revised):
            raise TooDearError(f"That would take {seconds:.2g} s more, far over its prediction.")

    def close(self) -> None:
        """Let the route run on: it has found an answer, and may have to correct it."""
        self.offer = self.plan = None


def steps_left(excesses: list[float], most: float) -> float:
    """Extrapolate the steps until `excesses` fall to 1, from the gain in their later half."""
    half = len(excesses) // 2
    if half < 4 or not 1 < excesses[-1] < math.inf:
        return 0
    gain = math.log(min(excesses[:half]) / min(excesses))
    # Such iterations speed up, so one that has not begun to converge gets a few times its steps.
    left = half * math.log(min(excesses)) / gain if gain > 0 else math.inf
    return min(left, most, 4 * len(excesses))
