# Usage: Rscript quantreg.R data.csv method out.csv
# The columns are the arm, the outcome and the design. Prints the seconds taken.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.csv(arguments[1], header = FALSE))
levels <- (1:100 - 0.5) / 100

fit_arm <- function(arm) {
  rows <- data[data[, 1] == arm, ]
  x <- rows[, -(1:2)]
  y <- rows[, 2]
  if (arguments[2] == "qfnb") return(rq.fit.qfnb(x, y, levels)$coefficients)
  sapply(levels, function(u) rq.fit(x, y, u, method = arguments[2])$coefficients)
}

seconds <- numeric(3)
for (run in 1:3) {
  seconds[run] <- system.time(found <- suppressWarnings(lapply(1:0, fit_arm)))[["elapsed"]]
}
write.table(t(do.call(cbind, found)), arguments[3], sep = ",", row.names = FALSE, col.names = FALSE)
cat(median(seconds))
