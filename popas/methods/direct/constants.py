"""The tuned constants of the direct searches. Lengths are in scaled coordinates."""

# Every direct search

# Points this close are one: z + d - d need not be z, and a projection ends a hair inside its constraint.
SAME_POINT = 1e-12
# A point is late once this many times the most that were ever out at once have overtaken it.
OVERTAKEN = 3
# Where more constraints meet than there are dimensions, at most this many subsets are tried for an edge.
SUBSETS = 500
# A centre this many scales from the start is running away.
DIVERGED = 1e13
# The best of many draws lies up to this many noise levels below its equals.
SIGNIFICANCE = 3.0
# A measured noise level may be too low by this factor.
LEVEL_ERROR = 2.0
# Fresh evaluations of the answer under noise: four halve its error.
REPLICATES = 4
# Neighbours whose values spread by less than this many noise levels are taken as draws of one value.
SAME_VALUE = 2.0
# A replicate this many typical deviations from the others is an outlier.
OUTLIER = 100.0
# f is rough when steps this many times shorter still change it by this share as much, beyond rounding.
ROUGH_SPAN, ROUGH_SHARE, ROUNDING = 30.0, 0.3, 1e-9
# Where f is rough a run starts over from long steps, until this many in a row have gained nothing.
RESTARTS = 3
# A failure within this many radii marks a hidden constraint if these multiples of the step to it fail as well.
EDGE_REACH, EDGE_MULTIPLES, EDGE_RAYS = 16.0, (1.7, 2.9, 4.3, 7.1), 3

# Nelder-Mead

# A simplex that a constraint has bent is checked by a poll each time it has shrunk by this factor.
RECHECK = 30.0
# The last poll is this many times wider than the last simplex, to see past a collapse.
LAST_POLL = 10.0
# Spare workers try what the next iterations could ask for, this many iterations deep.
SPECULATION_DEPTH = 3

# Pattern search: the poll

# Two successes whose directions have a cosine above this double the radius.
SAME_DIRECTION = 0.7
# A failed poll halves its radius; up to this many times, if the model puts the minimum that much nearer.
MOST_HALVINGS = 3
# Spare workers try these multiples of the search step, and polls with these multiples of the radius.
STEP_MULTIPLES, POLL_MULTIPLES = (3.0, 0.4), (0.5, 0.25, 2.0, 0.125)
# A point enters the filter only if, against each one there, it has a lower f or an h lower by this factor.
FILTER_MARGIN = 0.9
# A step that known constraints forbid is paired with one of up to EXCHANGE strides in one of PARTNERS integers.
EXCHANGE, PARTNERS = 3, 10

# Pattern search: the search step

# The mesh is this many halvings finer than the poll, and finer still as the poll shrinks, as in MADS.
MESH_HALVINGS = 14
# In radii: the least reach, at twice which a failed search gives way to the poll; and the shortest step worth a try.
LEAST_REACH, SHORTEST = 0.25, 0.01
# Shares of the predicted decrease above which the reach doubles, and below which it halves.
GOOD_RATIO, POOR_RATIO = 0.7, 0.1
# After a failed step the reach falls to that step's length, but by a factor between these.
REACH_AFTER_FAILURE = 0.25, 0.6
# The search tries again once the poll has brought this many points a variable.
RETRY = 0.3
# Below this reach, integers whose steps are far longer are left to the poll, since they would blur the model.
FINE_REACH = 0.02
# The search may follow this many infeasible points in a row, while the filter admits them.
INFEASIBLE_STEPS = 20
# A region reaches at least this many steps of each integer that moves, so that several can change at once.
INTEGER_REACH = 1.5
# Across the lattice, points in one cell of this size count once, so that a converged cluster does not fill the fit.
CELL = 0.1
# With discrete variables, this many more rows are fetched for a fit, since most may be of no use.
EXTRA_ROWS = 500
# This many of the lattice points nearest the relaxed optimum have their continuous part optimised on the models.
SHORTLIST = 6
# A modelled constraint counts as met within this share of its change over the region: solvers stop about there.
SLACK = 1e-3
# Iterations of SLSQP, and moves of the integers, in one search on the user's surrogate.
SURROGATE_ITERATIONS = 30

# Mixed search

# A setting of the discrete variables is compared with others once its trust region has shrunk to this.
COMPARISON_RADIUS = 1e-3
# The search over the integers has this reach, looks through this many lattice points, and may miss this many times
# for each integer.
LATTICE_REACH, BEAM, MISSES = 0.15, 40, 2
# An extended poll starts with this share of the first radius, since it starts nearer its goal.
NEARER = 0.5
# One that is slowing down is given up when this many times its latest gain would not close the gap.
EXTRAPOLATION = 2.0
# A run from x0 also polls every axis this far out, since rounding makes shallow minima where f has none.
LONG_POLLS = (0.125, 0.25, 0.5)
# Under noise, this many neighbours within this many noise levels of the best are replicated beside it.
FINALISTS, FINALIST_LEVELS = 4, 4.0
