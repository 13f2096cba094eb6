version: "2"
linters:
  default: standard
  enable: [copyloopvar, errorlint, gocritic, misspell, nolintlint, revive, unconvert, unparam]
  settings:
    errcheck:
      # Closing what was only read, and printing, have no failure to act on.
      exclude-functions:
        - golang.org/x/sys/unix.Close
        - (*os.File).Close
        - (*github.com/rlfs/rlfs/rllock.File).Close
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    gocritic:
      # A chain of early returns reads no better as a switch.
      disabled-checks: [ifElseChain]
    errorlint:
      # System calls return bare errnos, and sentinels within a package are never wrapped.
      comparison: false
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: context-as-argument
        - name: error-naming
        - name: error-strings
        - name: receiver-naming
        - name: unreachable-code
        - name: unused-parameter
  exclusions:
    rules:
      # The widths of Stat_t and Statfs_t fields differ between architectures.
      - linters: [unconvert]
        source: "(st|statfs|fs)\\."
formatters:
  enable: [gofmt]
