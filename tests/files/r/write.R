# Writes the files beside it. Needs the packages bit64, data.table, haven and tibble.
types <- data.frame(
  real = c(1.5, NA, NaN), whole = c(1L, NA, 3L), counter = 1:3, flag = c(TRUE, NA, FALSE),
  text = c("NA", NA, "Z\u00fcrich"), latin = iconv(c("\u00e9", "a", "b"), "UTF-8", "latin1"),
  level = factor(c("20", NA, "10")), rank = ordered(c("low", NA, "high"), c("low", "high")),
  day = as.Date(c("9999-12-31", NA, "1899-01-01")),
  moment = as.POSIXct(c("2020-01-31 13:00:00.5", NA, "1970-01-01 01:00:00"), tz = "Europe/Oslo"),
  wait = as.difftime(c(2, NA, 3), units = "days"),
  long = bit64::as.integer64(c("1000000000000000001", NA, "-5")),
  spelt = as.character(c(7L, NA, 9L)), sorted = sort(c(3, 1, 2)),
  row.names = c("a", "b", "c")
)
types$scaled <- scale(1:3)
types$lists <- list(1, 2:3, NULL)
types$matrix <- matrix(1:6, 3)
saveRDS(types, "gzip.rds")
saveRDS(types, "bzip2.rds", compress = "bzip2", version = 2)
saveRDS(tibble::as_tibble(types), "tibble.rds", compress = "xz")
saveRDS(data.table::as.data.table(types[1:14]), "table.rds", compress = FALSE)
fit <- lm(counter ~ sorted, types)
helper <- compiler::cmpfun(function(x) x + 1)
save(types, fit, helper, file = "one.RData")
wave1 <- data.frame(x = 1:2)
wave2 <- data.frame(x = 3:4)
save(wave1, wave2, file = "two.rda", ascii = TRUE)
bytes <- as.raw(1:3)
save(wave1, bytes, file = "raw.RData")
saveRDS(matrix(1:4, 2), "matrix.rds")
saveRDS(tibble::tibble(
  took = haven::labelled(c(1, 2, 1), c(yes = 1, no = 2), label = "Took part"),
  years = haven::labelled(c(12L, 99L, 16L), c(Refused = 99L)),
  wage = haven::labelled_spss(c(5.5, -9, 998), na_values = -9, na_range = c(990, 999)),
  age = haven::labelled(c(30, haven::tagged_na("a"), 40), c(Unknown = haven::tagged_na("a")))
), "haven.rds")
saveRDS(data.frame(
  down = 3:1, id = as.character(99999:100001), share = as.character(c(0.1 + 0.2, 1e5, NA)),
  far = structure(c(1.6e12, 0, 0), class = "Date")
), "short.rds")
long <- types[c("counter", "long")]
saveRDS(long, "ascii.rds", ascii = TRUE)
save(long, file = "ascii.rda", ascii = TRUE)
writeBin(serialize(types["real"], NULL, ascii = NA), "hexadecimal.rds")
