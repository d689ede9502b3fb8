# Writes the .rds files beside it, which the tests of bm.read open.
table <- data.frame(y = rep(c(0, 1.125, NA, -2.5), 6), k = rep(c(0L, 1L, 2L, 999L), 6),
                    g = factor(rep(c("a", NA, "b", "a"), 6)))
saveRDS(table, "table.rds")
tibble <- data.frame(i = c(1L, NA, 3L), l = c(TRUE, NA, FALSE), s = c("\u00fc", NA, "x"))
tibble$h <- structure(c(1, 2, 9), labels = c(male = 1, female = 2), na_values = 9,
                      class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
class(tibble) <- c("tbl_df", "tbl", "data.frame")
saveRDS(tibble, "tibble.rds")
labelled <- data.frame(arm = c("D", NA, "P"))
labelled$arm <- structure(labelled$arm, labels = c(drug = "D", placebo = "P"),
                          class = c("haven_labelled", "vctrs_vctr", "character"))
saveRDS(labelled, "labelled.rds")
# Western bytes, with no mark of their encoding.
town <- c(rawToChar(as.raw(c(0x47, 0x65, 0x6e, 0xe8, 0x76, 0x65))), "Bern")
saveRDS(data.frame(town = town), "unmarked.rds")
