"""What a derivation says at each step."""

TARGET = "A target is a number that the law of one unit's full data determines."
NUMBERS = "Formulas are in the parameters, and numbers are at the values that the study gives."
GRADIENT = (
    "Tilt that law a little, multiplying its density by 1 + t h, where the score h has mean 0. A"
    " prime marks a rate of change in t. The chain rule gives the target's rate as the mean of"
    " φ⁰ h, for one function φ⁰ that serves every h: a gradient."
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
SCORES = (
    "Take from φ⁰ whatever the assumptions rule out, and add back what the unknowns allow. The"
    " efficient score S holds, for each unknown, the least tilt that moves it alone at the rate 1;"
    " its variance is the information."
)
SOLVED = "Solve the conditions for the rates. Here r holds the residuals, and D their slopes."
EQUATION = (
    "A unit is sampled with probability π, and otherwise shows only phase 1. A score d of the full"
    " data is then seen whole or as its conditional mean. The efficient one lies in the tangent"
    " space and solves"
)
INVERTED = (
    "As Π changes nothing, take the mean given phase 1 of both sides: d and φ^F share it. What is"
    " left of φ^F is divided by π."
)
NESTED = (
    "The assumptions' conditions nest with phase 1, so the projection can be taken again with the"
    " variation within phase 1 weighted by 1/π. That gives d."
)
NUMERICAL = "No closed form is found for d, so it is solved for numerically: {cause}."
OBSERVED = (
    "With δ = 1 for a sampled unit and 0 for any other, the EIF of the observed data is d where the"
    " unit is sampled, and the conditional mean of d where it is not."
)
SPLIT = (
    "φ^obs is φ^F plus a part that is uncorrelated with it, so the variances add:"
    " Σ_sp = Σ_F + Σ_fp. Σ_F is what a census would leave unknown, and Σ_fp is the price of"
    " sampling. Each is N times a variance."
)
GODAMBE_JOSHI = "With nothing assumed, Σ_fp is the Godambe–Joshi limit."
WORTH = (
    "Raising π for a unit lowers Σ_sp at the rate Var(d | phase 1), and Σ_fp with it. The best"
    " design spends its budget where that rate is highest for the cost. The budget fixes λ."
)
STRATA = "This design has one π in a stratum, so rates and costs are averaged over each."
CONSTANT = "This design has one π for every unit, so the budget alone fixes it."
FORMS = {
    "neyman": (
        "The rate is Var(φ^F | phase 1) ÷ π². Making it proportional to the cost gives Neyman's"
        " rule, to be kept within any floor and ceiling:"
    ),
    "threshold": (
        "Here π cancels from d except through the information, so the rate does not fall as a"
        " unit's π rises. The optimum is therefore at its ceiling or its floor, and in between only"
        " where the two sides are equal:"
    ),
}
REPLACEMENT = (
    "The rate is Var(φ^F | phase 1) ÷ π², and with replacement π costs −log(1 − π) draws. Making"
    " the rate proportional to the cost of more π gives"
)
MOVING = "Since d itself depends on π, the optimum is found numerically, by optimize."
CONDITION = "Wherever π* lies between its floor and its ceiling, it satisfies"
