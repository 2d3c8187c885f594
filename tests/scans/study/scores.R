# The correlation of our scores with those of geomorph's analysis, done in base R, for each component:
# superimposition at unit size, then projection onto the tangent space.
table <- as.matrix(read.csv("out/procrustes.csv", row.names = 1))
scores <- read.csv("out/scores.csv", row.names = 1)[, -1]
unit <- function(form) scale(form, scale = FALSE) / norm(scale(form, scale = FALSE), "F")
forms <- lapply(seq_len(nrow(table)), function(row) unit(matrix(table[row, ], ncol = 3, byrow = TRUE)))
for (round in 1:20) {
  mean <- unit(Reduce(`+`, forms))
  forms <- lapply(forms, function(form) with(svd(crossprod(form, mean)), form %*% u %*% t(v)))
}
found <- prcomp(t(sapply(forms, function(form) form - sum(form * mean) * mean)))$x
cat(abs(diag(cor(found[, seq_along(scores)], scores))))
