# stack.csv was written by `bayesmiss impute`. This reads it as mice does, and writes pooled.json.
suppressMessages(library(mice))
imputed <- as.mids(read.csv("stack.csv"))
pooled <- list(
  gaussian = pool(with(imputed, lm(y ~ u + w))),
  binomial = pool(with(imputed, glm(high ~ u + w, binomial, control = list(epsilon = 1e-12))))
)
answers <- lapply(pooled, function(each) each$pooled[c("term", "estimate", "t", "df", "fmi")])
writeLines(jsonlite::toJSON(answers, digits = 10, pretty = TRUE), "pooled.json")
