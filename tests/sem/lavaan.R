# Writes lavaan.json: lavaan's answers for the models in it. Run it from the project's root.
library(lavaan)
path <- "tests/sem/lavaan.json"
cases <- jsonlite::read_json(path)
indices <- c("chisq", "df", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper", "srmr", "aic", "bic")
named <- function(x) trimws(ifelse(x$op == ":=", x$lhs, paste(x$lhs, sub("~1", "~ 1", x$op), x$rhs)))
group_of <- function(x) if (is.null(x$group)) 1 else pmax(x$group, 1)

answer <- function(case) {
  data <- read.csv("examples/data/holzinger.csv")
  if (isTRUE(case$gaps)) for (k in 2:9) data[seq(k, 301, k + 3), paste0("x", k)] <- NA
  fit <- sem(case$text, data, meanstructure = TRUE, information = "observed", group = case$group,
             group.equal = if (is.null(case$equal)) "" else unlist(case$equal),
             missing = if (isTRUE(case$gaps)) "ml" else "listwise")
  table <- parameterEstimates(fit, standardized = TRUE)
  case$loglike <- as.numeric(logLik(fit))
  case$indices <- as.numeric(fitMeasures(fit, indices))
  case$table <- data.frame(named(table), group_of(table), table$est, table$se, table$std.all)
  if (isTRUE(case$modify)) {
    found <- head(modindices(fit, sort. = TRUE), 6)
    case$modifications <- data.frame(named(found), group_of(found), found$mi, found$epc)
  }
  case
}

lines <- sapply(cases, function(x) jsonlite::toJSON(answer(x), dataframe = "values", auto_unbox = TRUE, digits = 5))
writeLines(c("{", paste0('"', names(cases), '": ', lines, collapse = ",\n"), "}"), path)
