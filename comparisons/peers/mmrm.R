# An unstructured MMRM by REML, with its table of coefficients. Prints JSON.
# Usage: Rscript mmrm.R DATA.csv satterthwaite|kenward_roger    (columns id, visit, arm, base, y)
suppressMessages(library(mmrm))
args <- commandArgs(trailingOnly = TRUE)
d <- read.csv(args[1])
d[c("id", "visit", "arm")] <- lapply(d[c("id", "visit", "arm")], factor)
method <- c(satterthwaite = "Satterthwaite", kenward_roger = "Kenward-Roger")[[args[2]]]

fit <- function() {
  model <- mmrm(y ~ 0 + visit + visit:arm + visit:base + us(visit | id), d, method = method)
  summary(model)$coefficients
}
table <- fit()  # The first call loads the compiled code, and is not timed.
seconds <- replicate(7, sum(system.time(fit())[1:2]))
cat(jsonlite::toJSON(
  list(estimate = unname(table[, "Estimate"]), cpu_seconds = median(seconds)),
  auto_unbox = TRUE, digits = 10
))
