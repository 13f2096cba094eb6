version: "2"
linters:
  default: standard
  enable: [copyloopvar, depguard, errorlint, gocritic, misspell, nolintlint, revive, unconvert, unparam]
  settings:
    depguard:
      # Imports go one way: no room of shm imports one that docs/architecture.md lists above it.
      rules:
        ground:
          list-mode: strict
          files: ["**/shm/internal/layout/*.go", "**/shm/internal/futex/*.go", "**/shm/internal/mutex/*.go", "**/shm/internal/tree/*.go", "**/shm/internal/store/*.go", "**/shm/internal/live/*.go", "**/shm/internal/segment/*.go", "!$test"]
          allow:
            - $gostd
            - golang.org/x/sys/unix
            - github.com/rlfs/rlfs/internal/proc
            - github.com/rlfs/rlfs/internal/backing
            - github.com/rlfs/rlfs/internal/crash
            - github.com/rlfs/rlfs/shm/internal/futex
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/live
            - github.com/rlfs/rlfs/shm/internal/tree
        txn-and-quick:
          list-mode: strict
          files: ["**/shm/internal/txn/*.go", "**/shm/internal/quick/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/rlfs/rlfs/internal/crash
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/mutex
            - github.com/rlfs/rlfs/shm/internal/segment
            - github.com/rlfs/rlfs/shm/internal/store
            - github.com/rlfs/rlfs/shm/internal/tree
        rules:
          list-mode: strict
          files: ["**/shm/internal/rules/*.go", "!$test"]
          allow:
            - math
            - github.com/rlfs/rlfs/internal/hosting
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/store
            - github.com/rlfs/rlfs/shm/internal/tree
        queue:
          list-mode: strict
          files: ["**/shm/internal/queue/*.go", "!$test"]
          allow:
            - cmp
            - math
            - slices
            - github.com/rlfs/rlfs/internal/crash
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/rules
            - github.com/rlfs/rlfs/shm/internal/store
            - github.com/rlfs/rlfs/shm/internal/tree
        wake:
          list-mode: strict
          files: ["**/shm/internal/wake/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/rlfs/rlfs/shm/internal/futex
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/live
            - github.com/rlfs/rlfs/shm/internal/mutex
            - github.com/rlfs/rlfs/shm/internal/store
            - github.com/rlfs/rlfs/shm/internal/txn
        cycle:
          list-mode: strict
          files: ["**/shm/internal/cycle/*.go", "!$test"]
          allow:
            - slices
        reap-and-waits:
          list-mode: strict
          files: ["**/shm/internal/reap/*.go", "**/shm/internal/waits/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/rlfs/rlfs/internal/hosting
            - github.com/rlfs/rlfs/internal/proc
            - github.com/rlfs/rlfs/internal/crash
            - github.com/rlfs/rlfs/shm/internal/cycle
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/live
            - github.com/rlfs/rlfs/shm/internal/queue
            - github.com/rlfs/rlfs/shm/internal/reap
            - github.com/rlfs/rlfs/shm/internal/rules
            - github.com/rlfs/rlfs/shm/internal/segment
            - github.com/rlfs/rlfs/shm/internal/store
            - github.com/rlfs/rlfs/shm/internal/tree
            - github.com/rlfs/rlfs/shm/internal/txn
        registry:
          list-mode: strict
          files: ["**/shm/internal/registry/*.go", "!$test"]
          allow:
            - $gostd
            - golang.org/x/sys/unix
            - github.com/rlfs/rlfs/internal/backing
            - github.com/rlfs/rlfs/internal/crash
            - github.com/rlfs/rlfs/internal/shortage
            - github.com/rlfs/rlfs/shm/internal/layout
            - github.com/rlfs/rlfs/shm/internal/live
            - github.com/rlfs/rlfs/shm/internal/segment
            - github.com/rlfs/rlfs/shm/internal/store
            - github.com/rlfs/rlfs/shm/internal/txn
        files:
          files: ["**/fs/internal/files/*.go", "**/fs/internal/device/*.go", "!$test"]
          deny:
            - pkg: github.com/rlfs/rlfs/shm
            - pkg: github.com/rlfs/rlfs/fs/internal/locks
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
