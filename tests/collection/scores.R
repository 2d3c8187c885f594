# The correlation of our scores with those that R finds from a table of coordinates, for each component.
files <- commandArgs(TRUE)
table <- as.matrix(read.csv(files[1], row.names = 1))
scores <- read.csv(files[2], row.names = 1)[, -1]
if (requireNamespace("geomorph", quietly = TRUE)) {
  aligned <- geomorph::gpagen(geomorph::arrayspecs(table, ncol(table) / 3, 3), print.progress = FALSE)
  found <- geomorph::gm.prcomp(aligned$coords)$x
} else {
  # The same analysis in base R: superimposition at unit size, then projection onto the tangent space.
  unit <- function(form) scale(form, scale = FALSE) / norm(scale(form, scale = FALSE), "F")
  forms <- lapply(seq_len(nrow(table)), function(row) unit(matrix(table[row, ], ncol = 3, byrow = TRUE)))
  for (round in 1:20) {
    mean <- unit(Reduce(`+`, forms))
    forms <- lapply(forms, function(form) with(svd(crossprod(form, mean)), form %*% u %*% t(v)))
  }
  found <- prcomp(t(sapply(forms, function(form) form - sum(form * mean) * mean)))$x
}
cat(abs(diag(cor(found[, seq_along(scores)], scores))))
