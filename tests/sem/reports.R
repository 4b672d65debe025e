# Writes reports.json: lavaan's answers for the models in it. Run it from the project's root.
library(lavaan)
path <- "tests/sem/reports.json"
cases <- jsonlite::read_json(path, simplifyVector = TRUE)
plain <- c(chi2 = "chisq", df = "df", cfi = "cfi", tli = "tli", rmsea = "rmsea", srmr = "srmr")
scaled <- c(chi2_scaled = "chisq.scaled", scaling = "chisq.scaling.factor")
indices <- list(ML = plain, MLR = c(plain, scaled, cfi_robust = "cfi.robust", rmsea_robust = "rmsea.robust"))
by_squares <- c(plain, scaled, cfi_scaled = "cfi.scaled", tli_scaled = "tli.scaled", rmsea_scaled = "rmsea.scaled")
named <- function(x) trimws(ifelse(x$op == ":=", x$lhs, paste(x$lhs, sub("~1", "~ 1", x$op), x$rhs)))
group_of <- function(x) if (is.null(x$group)) 1 else pmax(x$group, 1)

# test_sem_reports.py prepares the same data.
rows_of <- function(case) {
  data <- read.csv("examples/data/holzinger.csv")
  data$class <- (seq_len(301) - 1) %/% 6
  for (name in names(case$cuts)) data[[name]] <- findInterval(data[[name]], case$cuts[[name]])
  if (isTRUE(case$gaps)) for (k in 2:6) data[seq(k, 301, k + 3), paste0("x", k)] <- NA
  data
}

fitted <- function(case, equal = case$equal) {
  data <- rows_of(case)
  is_ml <- case$estimator %in% names(indices)
  given <- list(model = case$text, estimator = case$estimator, meanstructure = !isFALSE(case$means),
                group = case$group, group.equal = equal, cluster = case$cluster, ordered = names(case$cuts))
  if (is.null(case$means)) given$data <- data else {
    data <- data[c("age", paste0("x", 1:9))]
    given <- c(given, list(sample.cov = cov(data), sample.nobs = 301), if (case$means) list(sample.mean = colMeans(data)))
  }
  if (is_ml) given$information <- "observed"
  if (isTRUE(case$gaps)) given$missing <- if (is_ml) "ml" else "pairwise"
  do.call(if (is.null(case$defaults)) "sem" else case$defaults, Filter(Negate(is.null), given))
}

answer <- function(case) {
  fit <- fitted(case)
  table <- parameterEstimates(fit, standardized = TRUE)
  wanted <- if (case$estimator %in% names(indices)) indices[[case$estimator]] else by_squares
  if (case$estimator == "WLS") wanted <- plain[c("chi2", "df", "rmsea", "srmr")]
  # Given predictors, lavaan divides the SRMR of ordered items by a count that includes those.
  if (length(case$cuts) && length(lavNames(fit, "ov.x"))) wanted <- wanted[wanted != "srmr"]
  case$indices <- as.list(setNames(as.numeric(fitMeasures(fit, wanted)), names(wanted)))
  case$table <- data.frame(named(table), group_of(table), table$est, table$se, table$std.all)
  if (isTRUE(case$modify)) {
    found <- head(modindices(fit, sort. = TRUE), 5)
    case$modifications <- data.frame(named(found), group_of(found), found$mi, found$epc)
  }
  if (isTRUE(case$compare)) case$difference <- unname(unlist(lavTestLRT(fitted(case, NULL), fit)[2, 5:6]))
  case
}

lines <- sapply(cases, function(x) jsonlite::toJSON(answer(x), dataframe = "values", auto_unbox = TRUE, digits = 5))
writeLines(c("{", paste0('"', names(cases), '": ', lines, collapse = ",\n"), "}"), path)
