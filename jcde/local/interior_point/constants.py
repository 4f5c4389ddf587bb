"""The tuning of the interior-point method. Symbols in brackets are Wächter and Biegler's."""

# The barrier parameter, as a share of the objective's size.
FIRST_BARRIER = 1e-2
WARM_BARRIER = 1e-6  # for a solve that begins near an optimum, or has left a saddle
BARRIER_ERROR = 100  # [κ_ε] a barrier problem is solved at so many times its parameter
MOST_ERROR = 1.0  # but never with a greater error than this
# An equality that holds a variable on its bound leaves no interior, and the multipliers would grow
# without end. So each constraint gives way to its multiplier, by this share of the parameter.
SOFTNESS = 1e-6
BARRIER_FALL = 0.2  # [κ_μ] the least that it then falls by
BLOCKED, BARRIER_RISE = 0.1, 10  # after so short a step it may rise so many times,
BARRIER_FOR_VIOLATION = 300  # up to this times what the violated inequalities cost on average
PUSH = 1e-2  # [κ_1] the start's least distance from a bound, as a share of the variable's size
SLACK_PUSH = 1e-2  # likewise, of the constraint's scale
LEAST_REACH = 1e-5  # the share of its scale that a variable on a bound still counts with
PULL = 1e-2  # [κ_d] keeps the barrier from driving a variable with one bound to infinity
TO_BOUNDARY = 0.99  # [τ_min] the share of the way to a bound that a step may always go
DUAL_SPREAD = 1e10  # [κ_Σ] how far a bound's multiplier may be from μ / gap
LARGE_MULTIPLIER = 100  # [s_max] beyond this mean size, errors count relative to the multipliers
WILD_MULTIPLIER = 1e4  # [λ_max] an estimate beyond this is dropped

# What is added to the Hessian until the KKT matrix has the right inertia [δ_w].
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-9, 1e16
DAMPING_FALL, DAMPING_RISE, FIRST_DAMPING_RISE = 3, 8, 100
SOLVE_EXPONENT = 0.5  # a Newton step leaves eps**this of its right side

# The line search.
FILTER_SIZE = 32
STALE_SCALE = 100  # the filter is emptied once a constraint has outgrown its scale so many times
MARGIN_OF_VIOLATION, MARGIN_OF_OBJECTIVE = 1e-5, 1e-8  # [γ_θ, γ_φ]
SMALL_VIOLATION, HUGE_VIOLATION = 1e-4, 1e4  # [θ_min, θ_max]
SLOPE_EXPONENT, VIOLATION_EXPONENT = 2.3, 1.1  # [s_φ, s_θ]
ARMIJO = 1e-4  # [η_φ]
MOST_CORRECTIONS, CORRECTION_GAIN = 4, 0.99  # [p_max, κ_soc]
MOST_TRIALS = 30
LONGEST_MOVE = 100  # times a variable's scale

# Restoration.
RESTORED = 0.5  # [κ_resto] the share of the violation at which it may end
FAR_BELOW = 1e-3  # of that, it ends even if the filter objects
RESTORING_BARRIER = 0.1  # the share of the squared violation that the barrier may add
RESTORING_DAMPING = 1e-3  # times the largest violation

# The end.
ROUNDINGS = 4  # a value may be wrong by so many
ACCURACY_EXPONENT = 0.65  # f is sought to eps**this of its size
STALLED_EXPONENT = 0.4  # where no step gains, eps**this will do
HORIZON = 0.41  # the power of the largest float beyond which a variable has run away
CHARGE = 2  # times its multiplier, so that no miss of a constraint pays
SLIGHT_EXPONENT = 0.6  # an inequality that is missed by more than eps**this is no equality's half
MOST_IDLE = 8  # iterations in a row that gain nothing
MOST_ESCAPES = 8
ESCAPE_LENGTH, NUDGE_LENGTH = 0.03, 1e-5  # of the scale: from a saddle, and from a NaN derivative
INVERSE_ITERATIONS = 40
