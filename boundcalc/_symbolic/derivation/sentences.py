"""What a derivation says at each step."""

TARGET = "A target is a number that the law of one unit's full data determines."
NUMBERS = "Formulas are in the parameters, and numbers are at the values that the study gives."
GRADIENT = (
    "Tilt that law a little, multiplying its density by 1 + t·h, where the score h has mean 0. A"
    " prime on a target marks its rate of change in t. The chain rule gives that rate as the mean"
    " of φ⁰·h, for one function φ⁰ that serves every h: a gradient."
)
PARTS = "Take the parts of the target one at a time, each with those inside it held fixed."
RULES = {
    "mean": "The gradient of a mean is its residual.",
    "event": "A mean given an event counts only the units in it, and divides by its probability.",
    "quantile": "For a quantile it is the residual of its equation, divided by the density.",
    "copies": (
        "A primed variable is that of another, independent unit. A mean over several units has a"
        " residual for each, averaged over the others."
    ),
    "density": "A density moves in proportion to the tilt itself.",
}
MOVED = {
    "at": "A function taken at another value passes on its weight times a ratio of densities.",
    "diff": "A derivative passes on its weight by integration by parts, which brings in the score.",
}
CHAIN = (
    "Now add them up. The weight of each is the target's derivative in that part, averaged over"
    " what the part is not given."
)
RATES = "An unknown of the model adds a term in its own rate."
ONLY_UNKNOWNS = (
    "Here a target moves only because the model's unknowns do, so it has no term in h, and φ⁰ is 0."
    " The next step ties the rates of the unknowns to h, and the projection solves for them."
)
UNRESTRICTED = (
    "Nothing is assumed, so every tilt is allowed: the tangent space holds every h with mean 0"
    " and a finite variance."
)
RESTRICTED = (
    "The model allows only the tilts that keep its assumptions true. Differentiating each"
    " assumption in t gives a condition on h. The tangent space holds every h with mean 0 that"
    " meets them all, for some rates of the unknowns."
)
DEFINED = (
    "There are as many equations as unknowns, so any h meets them: they define the unknowns and"
    " restrict nothing."
)
WHOLE = (
    "The efficient influence function (EIF) of the full data, φ^F, is the projection Π of a"
    " gradient on the tangent space. Here that space is everything, so φ^F is the gradient itself."
)
PROJECTION = (
    "The efficient influence function (EIF) of the full data, φ^F, is the projection Π of a"
    " gradient on the tangent space. Of all gradients it has the least variance."
)
KNOWN_LAW = "A known law rules out the part of φ⁰ that its variable explains, given its conditions."
SCORES = (
    "Take from φ⁰ whatever the assumptions rule out, and add back what the unknowns allow. The"
    " efficient score S holds, for each unknown, the least tilt that moves it alone at the rate 1;"
    " its variance is the information."
)
SOLVED = "Solve the conditions for the rates. Here U holds the residuals, and D their slopes."
BOUND = (
    "Every unit is seen whole, so the bound is the variance of φ^F. No regular estimator from N"
    " units has a large-sample variance below Σ_F/N."
)
SAMPLED = "A unit is sampled with probability π, and otherwise shows only phase 1."
RESPONDS = (
    "A unit is selected with probability π, and then responds with probability r. Unless it does"
    " both, it shows only phase 1."
)
EQUATION = (
    "A score d of the full data is then seen whole or as its conditional mean. The efficient one"
    " lies in the tangent space and solves"
)
INVERTED = (
    "As Π changes nothing, take the mean given phase 1 of both sides: d and φ^F share it. What is"
    " left of φ^F is divided by {chance}."
)
NESTED = (
    "The assumptions' conditions nest with phase 1, so the projection can be taken again with the"
    " variation within phase 1 weighted by 1/{chance}. That gives d."
)
NUMERICAL = "No closed form is found for d, so it is solved for numerically: {cause}."
OBSERVED = (
    "With δ = 1 for a unit that is {seen} and 0 for any other, the EIF of the observed data is d"
    " where δ is 1, and the conditional mean of d where it is 0."
)
SPLIT = (
    "φ^obs is φ^F plus a part that is uncorrelated with it, so the variances add:"
    " Σ_sp = Σ_F + Σ_fp. Σ_F is what a census would leave unknown, and Σ_fp is the price of"
    " sampling. Each is N times a variance."
)
GODAMBE_JOSHI = "With nothing assumed, Σ_fp is the Godambe–Joshi limit."
INDEPENDENT = "This step takes the units to be independent, and the next adds their correlation."
CLUSTERS = (
    "Let e be the efficient gradient less its mean given phase 1. For two units i and j of one PSU,"
    " let w be the probability that both are selected, divided by the product of their two π. Units"
    " in different PSUs are uncorrelated, so each variance gains a sum over the pairs within PSUs."
)
LOADINGS = (
    "Each variable with an icc adds the product of the two units' c to that covariance. Here c is"
    " √icc times the standard deviation that the variable gives e, with the sign of its effect."
)
ANTICIPATED = (
    "The results are the anticipated variances of the estimator that is efficient for independent"
    " units."
)
WITH_ICC = (
    "With an icc the variance depends on the number of PSUs and on the take, and not on π alone, so"
    " no formula for π* is given. The command optimize finds the best whole numbers."
)
ESTIMATORS = {
    "conventional": (
        "The study asks for the design that suits the conventional estimator. To first order that"
        " is the weighted mean of a variable u: the outcome itself for a mean or a total, and"
        " otherwise the influence function that the estimator would have in a census."
    ),
    "greg": (
        "The study asks for the design that suits GREG. To first order that is the weighted mean of"
        " a variable u: the residual of the gradient in its regression on the covariates."
    ),
}
CENTRED = "With strata, u is taken less its stratum's mean."
ESTIMATOR_RULE = (
    "Its variance is E[u²/{chance}] plus a constant. For a budget, which fixes λ, that is least at"
)
NO_ESTIMATOR_RULE = (
    'The study asks for the design that suits estimator = "{}", and no formula for that π* is found'
    " here. The command optimize finds it numerically."
)
WITH_RESPONSE = (
    "Cost falls on the units selected, and only a share r of them respond, so here that rate is"
    " multiplied by r."
)
RATE = (
    "Raising π for a unit lowers Σ_sp at the rate Var(d | phase 1), and Σ_fp with it. The best"
    " design spends its budget where that rate is highest for the cost. The budget fixes λ."
)
STRATA = "This design has one π in a stratum, so rates and costs are averaged over each."
CONSTANT = "This design has one π for every unit, so the budget alone fixes it."
FORMS = {
    "neyman": (
        "The rate is Var(φ^F | phase 1) ÷ {divisor}. Making it proportional to the cost gives"
        " Neyman's rule, to be kept within any floor and ceiling:"
    ),
    "threshold": (
        "Here π cancels from d except through the information, so the rate does not fall as a"
        " unit's π rises. The optimum is therefore at its ceiling or its floor, and in between only"
        " where the two sides are equal:"
    ),
}
REPLACEMENT = (
    "The rate is Var(φ^F | phase 1) ÷ {divisor}, and with replacement π costs −log(1 − π) "
    "draws. Making the rate proportional to the cost of more π gives"
)
MOVING = "Since d itself depends on π, the optimum is found numerically, by optimize."
CONDITION = "Wherever π* lies between its floor and its ceiling, it satisfies"
