# Fit grf's causal forest with its defaults: Rscript grf.R TRAIN TEST OUT PROPENSITY
# TRAIN has the arm, the outcome and then the columns. PROPENSITY is a number, or NA to estimate it.
files <- commandArgs(trailingOnly = TRUE)
train <- as.matrix(read.csv(files[1], header = FALSE))
known <- suppressWarnings(as.numeric(files[4]))
forest <- grf::causal_forest(
  train[, -(1:2)], train[, 2], train[, 1],
  W.hat = if (is.na(known)) NULL else known, num.threads = 1, seed = 1
)
people <- as.matrix(read.csv(files[2], header = FALSE))
writeLines(format(predict(forest, people, num.threads = 1)$predictions, digits = 10), files[3])
