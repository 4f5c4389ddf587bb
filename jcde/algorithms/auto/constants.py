"""All of Auto's tuning, each constant with its reason. One setting serves all problems.

A name that ends in EXPONENT is a power of the machine's epsilon, so that it suits both precisions.
A name that ends in PARTS divides a budget: the phase may take one such part.
"""

from typing import NamedTuple

# The budget of a run that never finds cause to stop: so many evaluations for 10 to 40 variables.
EVALUATIONS_PER_VARIABLE, FEWEST_VARIABLES, MOST_VARIABLES = 50_000, 10, 40
EVEN_ODDS = 0.5  # where two ways suit different problems, and nothing tells which
CHUNK = 16  # points evaluated at once: enough to fill the vector units, and few unused rows

# The sample
SAMPLE_SIZE = 32  # enough for an order of magnitude, and for starts that are far apart
SAMPLE_PARTS = 8  # a tiny budget must leave most of itself to a local solve
TINY_START_EXPONENT = 0.75  # eps**this of the largest number in a start may be a rounded zero
CLEAR_LEAD = 4  # so many near points beat all the others by chance in one sample of twenty

# Windows in wide ranges
WINDOW_STRETCH = 10  # windows vary by this much, since the next basin's distance is not known
DECADES_RATE = 0.5  # of the draws, since a tiny lower bound may only stand for zero

# Multistart
FIRST_SOLVES = 8  # all of them miss a basin of a quarter of the box in one run of ten
MULTISTART_PARTS = 3  # so that a rugged problem still gets evolution
START_SEPARATION = 0.2  # of the window, as a root mean square: nearer starts mostly share a basin
START_RADIUS = 0.1  # a first step that stays within that separation

# Batched local solves
PROBE_SURPLUS = 3  # batches of probes that all solves may wait for, as many need one trial instead
TYPICAL_STEPS, TYPICAL_STEPS_PER_VARIABLE = 20, 3  # what a solve usually takes
BATCHED_PARTS = 2  # the solves under way must be able to end within the budget


class Effort(NamedTuple):
    """What it takes to stop.

    Attributes:
        agreeing: The solves that must agree, where there is one optimum.
        stalls: The stall count that ends evolution.
        work: The arithmetic, in rough nanoseconds, that may go to the search for small basins.
    """

    agreeing: int
    stalls: int
    work: float


# The stopping rule
EFFORTS = {"quick": Effort(6, 2, 0), "normal": Effort(16, 4, 3e8), "thorough": Effort(48, 8, 3e9)}
WORK_OF_A_STEP, WORK_OF_A_SUBPROBLEM = 4000, 0.5  # the latter for each n²(n + m)
RUGGED_WORK_PARTS = 3  # of that work, for a problem that will get evolution anyway
MOST_BASIN_VARIABLES = 25  # with more, no count of solves would find a basin that keeps shrinking
SINGLETON_PATIENCE = 3  # times the solves: an optimum that stays at one hit is rare, not typical
CHEAP_FIT_PATIENCE = 3  # times the solves and the hits, for a cheap fit that has several optima
FEWEST_AGREEING = 3  # two solves agree too easily by chance
LARGE_PROBLEM = 63  # variables; a solve's work grows as their cube, so beyond this fewer must agree
MOST_OPTIMA = 12  # with more, unseen ones are likely, and evolution finds the best sooner
SOLVES_PER_SUCCESS = 6  # where more than so many solves fail for each that succeeds, evolution acts
FIT_HITS = 0.25  # of the effort's solves: a fit stops once so many have found the same best optimum
MOST_FIT_STARTS = 200  # a best basin that is still rarer is better sought by evolution
BLOCKED_EXPONENT = 0.4  # at a smooth optimum, a step promises less than eps**this of f's size
INTEGER_PATIENCE = 1.5  # times the stall count: rounds agree by chance more often on a staircase
BRANCHED_PATIENCE = 0.5  # likewise, as the trees have been attempts too; half again if convex
COMBINATIONS_PARTS = 3  # the most that goes to being thorough about integer values
MEASURED_MARGIN = 10  # two solves of one optimum end within so many measured noises of each other
SAME_FUN_EXPONENT = -0.25  # and within eps**this roundings
ZERO_FUN_EXPONENT = 1.25  # eps**this of f's typical size counts as equal where the best f is 0
SAME_VIOLATION_EXPONENT = 0.25  # relative; a least violation is found less sharply than a least f
STALL_EXPONENT = 0.5  # noise and kinks yield gains of eps**this of f's typical size without end
IGNORED_EXPONENT = 0.25  # a solve may overlook a variable that changes f by less than that
MIN_GAIN_EXPONENT = 3  # a smaller gain is ignored, or a search with f → 0 would never stop

# The check
CHECKED_VARIABLES = 8  # in one check; where more are in doubt, each check picks others
CHECK_PARTS = 3  # probes go on only while more than one part is left
CHECK_REPEATS = 3  # checks in a row that may gain a little, as they do without end at a kink
CHECK_RADIUS = 1e-3  # a short first step, as the optimum is likely near
INWARD, OUTWARD = 1e-10, 1e4  # how far the whole point is scaled: boxes err on the wide side
# How far one variable goes, per its size: towards zero, and by the shortest and the longest step.
DEEPEST, SHORTEST_PROBE, LONGEST_PROBE = 1e-14, 1e-6, 1e24

# Basin hopping
HOPPING_SHARE = 0.25  # costs a rugged problem a third more, and saves a smooth one far more
MIXED_HOPPING_SHARE = 0.5  # each choice of integer values takes a solve for the other variables
HOP_RATE = 0.6  # of these solves start near the best point, as good basins tend to be neighbours
MEMBER_RATE = 0.7  # of the other starts, since members are in better regions than random points
UNCONSTRAINED_RATE = 0.3  # likewise; ignoring the constraints at first crosses infeasible gaps
LONGEST_RADIUS, RADIUS_SPREAD = 0.2, 0.01  # a basin's size is not known, so try two decades
STAY_RATE = 0.3  # of the hops; staying helps only beside a jump or a kink, so it is the rarest kind
LEAST_SHIFT = 1e-3  # of the window; the local solve itself covers anything nearer

# Evolution
MEMORY = 6  # pairs of F and CR, as in L-SHADE
FIRST_CONTROLS = 0.5, 0.8  # F, and a CR that suits coupled variables
SCALE_SPREAD = 0.1  # of F's Cauchy distribution, as in L-SHADE
LEAST_SCALE = 0.01  # a smaller F would only copy the parent
RATE_SPREAD = 0.25  # of CR's triangle, which then has L-SHADE's deviation of 0.1
LEADERS = 0.2  # the p of pbest, the greatest that SHADE uses
EPSILON_START = 2  # medians of the first violations: nearly all members then follow f at first
EPSILON_END = 0.6  # the share of a round after which ε is 0, which leaves time to converge
EPSILON_POWER = 5  # as in Takahama and Sakai's εDE
ZOOM_PARTS = 20  # less than one is too little for a fresh round, which zooms in on the best instead
WIDEST_ZOOM, ZOOM_SPREAD = 1e-2, 1e-10  # of the width: from a basin's size down to x's rounding

# The rounds of evolution
FEWEST_CHUNKS, MOST_CHUNKS = 6, 16  # the capacity for members: a chunk a variable, within these
FIRST_LENGTH = 300  # evaluations a variable, so that an easy problem is soon done
SHORTEST_FOR = 4  # fewer variables are not much easier, so they get the rounds of this many
ROUND_GROWTH = 3  # so that all the earlier rounds together cost half of the latest
# The longest round, in evaluations for each of at least ten variables. A run that must stop by
# itself needs several rounds to compare, so its rounds are shorter.
LONGEST_ROUND, LONGEST_OPEN_ENDED_ROUND = 50_000, 5000
FEWEST_GENERATIONS = 100  # as in the shortest round, so that wide batches still converge
FINAL_ROUND = 2.5  # with fewer of its lengths left, a round takes all: the next would be too short
POLISH_RESERVE = 0.04  # the share of what remains that the final round leaves for its local solve
POLISH_RADIUS = 1e-4  # a short first step, to stay in the basin that evolution found
LAST_STRETCH = 0.95  # from this share of a round on, no basin hopping interrupts it
SIZE_PER_ROOT = 0.35  # members per root of the length: they and the generations grow alike
FEWEST_AT_FIRST, FEWEST_AT_LAST = 20, 12  # fewer members give too few difference vectors
SHRINKAGE = 0.75  # the share of the members that a round loses, from exploring to converging
SAME_MEMBERS = 4  # roundings: members that differ by no more have nothing left to select by
COLLAPSED = 1e-3  # unless they are farther apart than this share of the width, as on a plateau

# Coordinate search
COORDINATE_PARTS = 5  # it serves few problems, so it gets little of what is left
COORDINATE_GAIN = 1e-5  # of f's typical size; less is the work of a polish, and no new basin
FIRST_REACH, LAST_REACH = 3e-2, 1e-3  # the shortest move: first between basins, then within one
# ε stays high for most of it, since one variable alone cannot follow a constraint.
LAST_LEVEL, LEVEL_POWER = 1e-3, 4
MOVES_FROM_X0 = 96  # a variable: enough to hit a basin that is a hundredth of its range

# Branch and bound
BRANCHING_PARTS = 2  # a series of trees leaves the other half to evolution
RELAXATION_RADIUS = 1.0  # a relaxation often ends at a corner of its box
ROUNDED_RADIUS = 0.01  # while rounding a node moves its optimum very little
FRACTIONS = 0.3, 0.4  # two that round alike, to see if the model responds between integers
# A relaxation only has to say on which side of the best f it ends. So it ends once a step promises
# less than this share of the gap between them.
RELAXATION_PRECISION = 1e-3
FIRST_GAP = 1e-2  # of f's gradient: that gap, before there is a feasible point
CONFLICT = 1e-2  # likewise: a greater penalty at the end means that the constraints conflict
TREE_CYCLE = 4  # one tree of so many is full; the others keep some of the best point's values
FULL_NODES, NEAR_NODES = 8, 2  # for each variable that is relaxed: several dives, or a few
LEAST_DEPTH = 8  # fewer variables count as so many, since a wide one is split again and again
LEAST_KEPT, MOST_KEPT = 0.3, 0.9  # the share of the integer values that a near tree keeps
TREE_PATIENCE, MOST_IDLE_STEPS = 48, 4000  # trees or SQP steps without a gain that end a series
# Where full trees close and their roots agree, the problem looks convex. Then each counts for more,
# so that 16 starts must agree as in any run, or fewer where they are long.
CLOSED_TREE_WEIGHT, MOST_PROVING_STEPS = 3, 1200
MOST_CLOSING_STEPS = 40_000  # without a gain; this bounds the time of a tree that cannot close
NODE_GAIN = 1e-5  # of the gap between the roots' bound and the best f: a node must promise more
SAME_BOUND = 3e-3  # of that gap: two relaxations of one convex problem end nearer to each other
SAME_BOUND_EXPONENT = 0.4  # the relative difference that counts where there is no gap
OPEN_NODES = 256  # enough for a depth-first search, which takes over when half are in use
LEAST_PSEUDOCOST = 1e-3  # of the mean, so that a side that costs nothing does not hide the other
NEARLY_INTEGER = 1e-3  # the tolerance of an equality leaves such fractions, so try rounding them
INTEGER_EXPONENT = 0.6  # a fraction below eps**this is rounding
SLIGHT_RISE = 0.01  # of the rise from the root: if rounding costs no more, the node is done

# Integer neighbours
MOST_PAIR_TURNS = 32  # all the pairs of 16 variables; those of many more would cost a round
MOST_PASSES = 60  # a search that takes more is crawling along a valley, which evolution does better
CHAIN_LINKS = 4  # a chain may get worse for so many moves, which exchange two rows of an assignment
TRIED_CHAINS = 2  # in a turn: if the most promising fail, the moves do not add up
STEP_GROWTH = 1.5  # of a step that succeeds; a step of 1 takes two successes to grow
FIRST_STEP, LAST_STEP = 0.25, 0.02  # of a variable's scale; shorter ones are left to the solve
ONE_WAY_RATE = 0.3  # of the swaps: most integer variables are tied by a count or a capacity
SECOND_PICK = 0.5  # the variables that a swap moves in one direction, beyond the first

# Noise
NOISE_POINTS, FEWEST_CHANGES = 8, 3  # on a line: five third differences, and steps to show one
FIRST_SPACING_EXPONENT = 0.45  # at which a smooth third difference is lost in rounding
SPACING_GROWTH, WIDEST_SPACING = 30.0, 0.04  # the widest line still fits in half of the box
LINE_GAP, WIDEST_GAP = 20, 0.1  # the line begins so far from the best point, which may be a kink
LEAST_NOISE = 100  # roundings; less is what a solve expects anyway
MOST_NOISE = 0.02  # of a value's typical size; more is the shape of the function, such as stairs
SAME_NOISE = 4  # two estimates of one noise differ by less than this factor
NOISE_PROGRESS = 1000  # noises: after such a gain, the values may have other sizes and other noise

# Unboundedness detection. The horizon and the abyss are powers of the largest float.
OUTGROWN_EXPONENT = -0.5  # the growth of x that one Hessian can follow
HORIZON = 0.4  # a variable beyond this is at infinity, though its square is still finite
ABYSS = 0.8  # an f below minus this is about to overflow, as an exponential does long before
STEADY_FALL = 0.9  # of the last stretch's gain per decade, which a logarithm keeps up
FAR_MARGINS = 4  # so far out, a constraint can be held only to its rounding
FEASIBLE_FALL = 1e3  # of f's typical size: feasible points must have shown that f falls
FAR_RADIUS = 1.0  # the way is known to be long
