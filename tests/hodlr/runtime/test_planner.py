import math

import pytest

from hodlr._runtime.costs import Cost, Work
from hodlr._runtime.planner import Budget, Plan, TooDearError, applies_if
from hodlr._runtime.prices import SECONDS


def lasting(seconds, **more):
    return Cost(Work(product=seconds / SECONDS["product"]), **more)


def test_routes_come_by_their_last_costs_and_dear_facts_stay_unfound():
    found = []

    def costs(name, *times):
        for seconds in times:
            found.append((name, seconds))
            applies_if(seconds < math.inf)
            yield lasting(seconds)

    routes = {"a": (1, 9), "b": (2, 3), "c": (1, math.inf), "d": (20, 30)}
    plan = Plan((name, costs(name, *times)) for name, times in routes.items())
    assert next(plan).route == "b"
    assert ("d", 30) not in found
    assert [offer.route for offer in plan] == ["a", "d"]
    assert "c does not apply" in str(plan)


def test_a_route_that_does_not_fit_is_left_out():
    plan = Plan([("huge", iter([lasting(1, nbytes=1e30)])), ("slow", iter([lasting(2)]))])
    assert [offer.route for offer in plan] == ["slow"]


@pytest.mark.parametrize(("left", "spread", "gives_up"), [(25, 4, 0), (40, 4, 1), (9, 8, 1)])
def test_a_route_gives_up_when_the_rest_is_dearer_than_another(left, spread, gives_up):
    plan = Plan([("a", iter([lasting(1, steps=10, spread=4)])), ("b", iter([lasting(3)]))])
    budget = Budget(next(plan), plan)
    if gives_up:
        with pytest.raises(TooDearError):
            budget.expect(1, left, spread)
    else:
        budget.expect(1, left, spread)
    assert next(plan).route == "b"
