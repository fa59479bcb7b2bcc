"""A bilevel problem: each evaluation of the outer search runs an inner search.

Two firms sell one product. The leader chooses its quantity first, knowing that the follower will then
maximize its own profit. In theory the leader makes 4.5 and the follower 2.25.

    python bilevel.py                  everything in one process
    mpiexec -n 7 python bilevel.py 3   a manager, and two inner searches at a time on three ranks each
"""

import sys

import popas

UNIT_COST = 1.0


def margin(total):
    return 10.0 - total - UNIT_COST


def simulate(x, comm):
    """Every rank of `comm` calls this, and shares in the inner search."""
    follower = popas.minimize(
        lambda y: y["quantity"] * margin(x["quantity"] + y["quantity"]),
        {"quantity": 1.0},
        bounds={"quantity": (0, 9)},
        objective=popas.Maximize("f"),
        workers=comm,
        max_evals=40,
    )
    reply = follower.x["quantity"]
    return {"profit": x["quantity"] * margin(x["quantity"] + reply), "reply": reply}


if __name__ == "__main__":
    leader = popas.minimize(
        simulate,
        {"quantity": 1.0},
        bounds={"quantity": (0, 9)},
        objective=popas.Maximize("profit"),
        method=popas.TrustRegion(tolerance=1e-4),  # no finer than the inner search's answers
        ranks_per_eval=int(sys.argv[1]) if len(sys.argv) > 1 else 1,
        max_evals=30,
    )
    if popas.is_manager():
        print(f"leader {leader.x['quantity']:.3f}, follower {leader.outputs['reply']:.3f}, profit {leader.fun:.3f}")
