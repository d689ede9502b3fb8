# Data frames with columns that are easily misread. Base R alone.
d <- data.frame(id = 1:4)
d$scaled <- scale(c(1, NA, 2, 3))
d$text <- as.character(c(1.5, NA, 3, 4))
d$day <- as.Date(c("2020-01-01", NA, "2020-01-03", "1500-06-01"))
d$moment <- as.POSIXct(c("2020-01-01 23:30:00", NA, NA, NA), tz = "America/New_York")
d$with_na <- addNA(factor(c("b", NA, "a", "b"), c("b", "a")))
d$surv <- structure(cbind(time = 1:4, status = c(1, 0, 1, 1)), class = "Surv")
d$nested <- list(1, 2:3, "a", NULL)
# bit64 keeps each whole number's eight bytes in a double. Its NA is the least of them.
bytes <- c(10, rep(0, 7), rep(0, 7), 128, rep(255, 8), 0, 94, 208, 178, rep(0, 4))
d$big <- structure(readBin(as.raw(bytes), "double", 4, endian = "little"), class = "integer64")
d <- cbind(d, id = 5:8)
saveRDS(d, "awkward.rds")
unrelated <- 1:3
save(unrelated, d, file = "workspace.RData")
other <- d
save(d, other, file = "two-tables.RData")
