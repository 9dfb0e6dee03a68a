# Writes figures.csv, which test_against_r.py reads:  Rscript figures.R
# population.csv is made up. Its last four columns mark a sample under each design.
suppressMessages(library(survey))
units <- read.csv("population.csv")
N <- nrow(units)
units$N_h <- ave(units$id, units$h, FUN = length)
units$M <- ave(units$id, units$village, FUN = length)
units$villages <- ave(units$village, units$h, FUN = function(v) length(unique(v)))
sampled <- function(name) units[units[[name]] == 1, ]

figures <- NULL
add <- function(design, target, estimate, se, ends = c(NA, NA), deff = NA) {
  figures <<- rbind(figures, data.frame(design, target, estimate = as.numeric(estimate),
    se = as.numeric(se), lower = ends[[1]], upper = ends[[2]], deff = as.numeric(deff)))
}

designs <- list(
  stratified = svydesign(~1, strata = ~h, fpc = ~N_h, data = sampled("stratified")),
  cluster = svydesign(~village, strata = ~h, fpc = ~villages, data = sampled("cluster")),
  two_stage = svydesign(~village + id, strata = ~h, fpc = ~villages + M, data = sampled("two_stage"))
)
for (name in names(designs)) {
  design <- designs[[name]]
  m <- svymean(~y, design, deff = TRUE)
  add(name, "mean", coef(m), SE(m), confint(m, df = degf(design)), deff(m))
  m <- svymean(~y, subset(design, sex == "f"), deff = TRUE)
  add(name, "women", coef(m), SE(m), deff = deff(m))
  b <- subset(design, h == "b")
  m <- svymean(~y, b)
  add(name, "stratum", coef(m), SE(m), confint(m, df = degf(b)))
  m <- svyratio(~y, ~x, design)
  add(name, "ratio", coef(m), SE(m), confint(m, df = degf(design)))
  p <- svyciprop(~d, design, method = "beta")
  add(name, "share", p, SE(p), confint(p))
  q <- oldsvyquantile(~y, design, 0.5, ci = TRUE, method = "constant", f = 1, df = degf(design))
  add(name, "median", coef(q), NA, confint(q))
}

m <- svytotal(~y, subset(designs$stratified, sex == "f"), deff = TRUE)
add("stratified", "total", coef(m), SE(m), deff = deff(m))
poisson <- sampled("poisson")
poisson$pi <- poisson$x / 12
m <- svytotal(~y, subset(svydesign(~1, probs = ~pi, pps = poisson_sampling(poisson$pi), data = poisson), TRUE))
add("poisson", "all", coef(m), SE(m))

totals <- colSums(model.matrix(~x + h, units))
m <- svymean(~y, calibrate(designs$stratified, ~x + h, totals))
add("calibrated", "mean", coef(m), SE(m))
m <- svytotal(~y, subset(calibrate(designs$stratified, ~x + h, totals), sex == "f"))
add("calibrated", "total", coef(m), SE(m))

# Nonresponse as a second phase, stratified by the weighting classes.
for (classes in c("h", "sex")) {
  phases <- twophase(list(~1, ~1), strata = list(~h, reformulate(classes)), fpc = list(~N_h, NULL),
    subset = ~I(responds == 1), data = sampled("stratified"))
  m <- svymean(~y, phases)
  add(paste("response by", classes), "mean", coef(m), SE(m))
}
write.csv(figures, "figures.csv", row.names = FALSE, quote = FALSE, na = "")
