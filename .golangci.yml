version: "2"
linters:
  default: standard
  enable: [bodyclose, errorlint, gocritic, gosec, lll, misspell, nolintlint, revive, rowserrcheck, sqlclosecheck, unconvert]
  settings:
    lll:
      line-length: 120
      tab-width: 4
    gosec:
      # G104 repeats errcheck. The others object to files and programs that an operator or a test names.
      excludes: [G104, G204, G304, G703]
  exclusions:
    presets: [std-error-handling]
    rules:
      # A row of a test's table reads best on one line.
      - path: _test\.go
        linters: [lll]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
