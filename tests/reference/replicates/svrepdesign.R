# Simulates survey.csv, and writes svyglm's answers on it to svyglm.json. Run it in this folder.
suppressMessages(library(survey))
set.seed(1)
psu <- rep(1:24, each = 10)
n <- length(psu)
d <- data.frame(psu = psu, pair = (psu + 1) %/% 2, stratum = rep(1:6, c(2, 3, 4, 4, 5, 6))[psu])
d$x <- round(rnorm(n) + rnorm(24)[psu] / 2, 2)
d$z <- rbinom(n, 1, 0.5)
eta <- 0.5 * d$x - 0.4 * d$z + rnorm(24)[psu] / 2
d$y <- round(eta + rnorm(n), 2)
d$event <- rbinom(n, 1, plogis(eta))
d$x[runif(n) < 0.2] <- NA
d$w <- sample(20:90, n, replace = TRUE)

made <- function(strata, ...) {
  as.svrepdesign(svydesign(~psu, strata = strata, weights = ~w, data = d), ...)
}
factors <- function(design) unname(weights(design, "analysis")) / d$w
jkn <- made(~stratum, type = "JKn")
h <- 2 * hadamard(27) - 1
sets <- list(
  jk = factors(made(NULL, type = "JK1")),
  jkn = factors(jkn),
  paired = sapply(1:12, function(k) 1 + (d$pair == k) * (2 * (psu %% 2) - 1)),
  brr = factors(made(~pair, type = "BRR")),
  fay = factors(made(~pair, type = "Fay", fay.rho = 0.3)),
  sdr = 1 + (h[psu + 1, ] - h[psu %% 24 + 2, ]) / 2^1.5
)
for (stem in names(sets)) {
  d[paste0(stem, seq_len(ncol(sets[[stem]])))] <- round(sets[[stem]] * d$w, 6)
}
write.csv(d, "survey.csv", row.names = FALSE, na = "")

designs <- list(
  list(ours = list(replicate_weights = "jk", replicate_type = "JK1"), type = "JK1", scale = 23 / 24),
  list(
    ours = list(replicate_weights = "jkn", replicate_type = "JKn", replicate_scale = jkn$rscales),
    type = "JKn", scale = 1, rscales = jkn$rscales
  ),
  list(ours = list(replicate_weights = "paired", replicate_type = "JK2"), type = "JK2"),
  list(ours = list(replicate_weights = "brr", replicate_type = "BRR"), type = "BRR"),
  list(
    ours = list(replicate_weights = "fay", replicate_type = "Fay", replicate_rho = 0.3),
    type = "Fay", rho = 0.3
  ),
  list(ours = list(replicate_weights = "sdr", replicate_type = "SDR"), type = "successive-difference"),
  list(ours = list(replicate_weights = "sdr", replicate_type = "ACS"), type = "ACS", mse = TRUE),
  list(
    ours = list(replicate_weights = "brr", replicate_type = "other", replicate_scale = 0.05),
    type = "other", scale = 0.05, rscales = 1
  )
)
cases <- list()
for (each in designs) {
  columns <- paste0("^", each$ours$replicate_weights, "[0-9]+$")
  arguments <- c(list(data = d, weights = ~w, repweights = columns), each[-1])
  design <- suppressWarnings(do.call(svrepdesign, arguments))
  tight <- glm.control(epsilon = 1e-12)
  fits <- list(
    list("y ~ x + z", list(), svyglm(y ~ x + z, design)),
    list(
      "event ~ x + z", list(family = "binomial"),
      svyglm(event ~ x + z, design, family = quasibinomial(), control = tight)
    ),
    list("y ~ x", list(subpopulation = "psu > 5"), svyglm(y ~ x, subset(design, psu > 5)))
  )
  for (one in fits) {
    cases[[length(cases) + 1]] <- list(
      formula = one[[1]], keywords = c(each$ours, one[[2]]),
      params = unname(coef(one[[3]])), bse = unname(SE(one[[3]])), df = one[[3]]$df.residual
    )
  }
}
source <- paste("survey", packageVersion("survey"))
jsonlite::write_json(list(source = source, cases = cases), "svyglm.json", auto_unbox = TRUE, digits = 12)
