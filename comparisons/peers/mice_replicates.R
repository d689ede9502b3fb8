# mice at its defaults on each of many samples, pooled by Rubin's rules. Prints JSON.
# Usage: Rscript mice_replicates.R DATA.csv FORMULA FAMILY ORDERED
# DATA has a column `replicate`. ORDERED lists the ordered factors, with commas between them.
suppressMessages(library(mice))
args <- commandArgs(trailingOnly = TRUE)
options(contrasts = c("contr.treatment", "contr.treatment"))
stack <- read.csv(args[1], na.strings = "", stringsAsFactors = TRUE)
for (name in intersect(strsplit(args[4], ",")[[1]], names(stack))) stack[[name]] <- as.ordered(stack[[name]])

one <- function(d) {
  seed <- d$replicate[1] + 1
  d$replicate <- NULL
  # With one incomplete column, further sweeps only repeat the first.
  sweeps <- if (sum(colSums(is.na(d)) > 0) == 1) 1 else 5
  imputed <- suppressWarnings(mice(d, maxit = sweeps, seed = seed, printFlag = FALSE))
  fits <- lapply(complete(imputed, "all"), function(each) glm(as.formula(args[2]), args[3], each))
  pooled <- pool(as.mira(fits))$pooled
  reach <- qt(0.975, pooled$df) * sqrt(pooled$t)
  data.frame(term = pooled$term, estimate = pooled$estimate,
             conf_low = pooled$estimate - reach, conf_high = pooled$estimate + reach)
}

found <- do.call(rbind, unname(lapply(split(stack, stack$replicate), one)))
cat(jsonlite::toJSON(found, digits = 10))
