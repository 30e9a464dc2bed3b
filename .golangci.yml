version: "2"
linters:
  default: standard
  enable: [bodyclose, errorlint, gocritic, gosec, misspell, nolintlint, revive, rowserrcheck, sqlclosecheck, unconvert]
  settings:
    gosec:
      # G104 repeats errcheck. The others object to files and programs that an operator or a test names.
      excludes: [G104, G204, G304, G703]
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
