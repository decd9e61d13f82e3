# The R side of a plug-in. It reads requests from one pipe and writes a line for each answer to another, so that
# whatever the plug-in prints disturbs nothing. A request is an R call, followed by the numbers that the call reads.
local({
  pipes <- paste0("/dev/fd/", commandArgs(trailingOnly = TRUE))
  requests <- file(pipes[1], "rb", raw = TRUE)
  answers <- file(pipes[2], "wb", raw = TRUE)
  plugins <- list()

  answer <- function(...) {
    fields <- gsub("[\t\r\n]+", " ", enc2utf8(as.character(c(...))), useBytes = TRUE)
    writeBin(charToRaw(paste0(paste(fields, collapse = "\t"), "\n")), answers)
    flush(answers)
  }
  quietly <- function(result) tryCatch(suppressWarnings(result), error = function(e) c("error", conditionMessage(e)))

  # The packages that code names in library(), require() or pkg::name, even inside a function.
  packages <- function(code) {
    if (is.call(code) && is.name(code[[1]]) && length(code) > 1) {
      head <- as.character(code[[1]])
      if (head %in% c("::", ":::") || (head == "library" && !"character.only" %in% names(code))) {
        if (is.name(code[[2]]) || is.character(code[[2]])) return(as.character(code[[2]]))
      }
    }
    if (is.call(code) || is.expression(code)) unlist(lapply(as.list(code), packages))
  }

  load <- function(id, name, main, sources) {
    folder <- file.path(tempdir(), id)
    answer(quietly({
      for (file in names(sources)) {
        path <- file.path(folder, file)
        dir.create(dirname(path), showWarnings = FALSE, recursive = TRUE)
        writeLines(sources[[file]], path, useBytes = TRUE)
      }
      setwd(folder)
      for (package in unique(unlist(lapply(names(sources), function(file) packages(parse(file, encoding = "UTF-8")))))) {
        if (!requireNamespace(package, quietly = TRUE)) {
          stop(sprintf("the R package '%s' is missing; run install.packages(\"%s\") there", package, package))
        }
      }
      own <- new.env(parent = globalenv())
      own$source <- function(file, ...) base::source(file, local = own, encoding = "UTF-8")
      own$source(main)
      if (!is.function(own[[name]])) {
        defined <- setdiff(Filter(function(other) is.function(own[[other]]), ls(own)), "source")
        stop(sprintf("it has no function '%s', only: %s", name, paste(defined, collapse = ", ")))
      }
      plugins[[id]] <<- own[[name]]
      "ok"
    }))
  }

  reported <- function(table) {
    if (!is.list(table) || !all(c("parameter", "estimate", "se") %in% names(table))) {
      stop("the function must return a data frame with the columns parameter, estimate and se")
    }
    numbers <- function(column) {
      values <- if (is.null(table[[column]])) rep(NA, length(table[["parameter"]])) else table[[column]]
      if (!is.numeric(values) && !all(is.na(values))) stop(sprintf("the column '%s' must be numeric", column))
      if (length(values) != length(table[["parameter"]])) stop("the columns must be of one length")
      sprintf("%.17g", as.numeric(values))
    }
    c("ok", rbind(as.character(table[["parameter"]]), numbers("estimate"), numbers("se"), numbers("df")))
  }

  fit <- function(id, columns, levels, options, sizes, seeds) {
    blocks <- lapply(sizes, function(size) readBin(requests, "double", size * length(columns)))
    setwd(file.path(tempdir(), id))
    for (i in seq_along(blocks)) {
      data <- lapply(seq_along(columns), function(j) {
        x <- blocks[[i]][(j - 1) * sizes[i] + seq_len(sizes[i])]
        x[is.nan(x)] <- NA
        own <- levels[[columns[j]]]
        if (is.null(own)) x else structure(as.integer(x) + 1L, levels = unlist(own), class = "factor")
      })
      data <- structure(data, names = columns, row.names = c(NA_integer_, -as.integer(sizes[i])), class = "data.frame")
      set.seed(seeds[i], kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
      answer(quietly(reported(do.call(plugins[[id]], c(list(quote(data)), options)))))
    }
  }

  while (length(size <- readBin(requests, "integer"))) eval(parse(text = rawToChar(readBin(requests, "raw", size))))
})
