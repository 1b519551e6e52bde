version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocritic
    - gocyclo
    - gosec
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln, (io.Closer).Close, (*os.File).Close, (net.Conn).Close, (*database/sql.Rows).Close]
    exhaustive:
      default-signifies-exhaustive: true
    gocyclo:
      min-complexity: 20
    gosec:
      excludes: [G104, G115] # errcheck covers the first; the second flags every length
    nolintlint:
      require-explanation: true
      require-specific: true
    # Who may import whom; docs/architecture.md gives the reasons.
    depguard:
      rules:
        standalone:
          files: ["**/signaling/*.go", "**/config/*.go", "**/scripts/deploy/*.go", "!$test"]
          deny: [{ pkg: switchboard/, desc: imports nothing of ours }]
        below-signaling:
          files: ["**/signaling/*/*.go", "!$test"]
          list-mode: lax
          allow: [switchboard/signaling]
          deny: [{ pkg: switchboard/, desc: imports only signaling }]
        backend-and-internal:
          files: ["**/backend/*.go", "**/internal/**/*.go", "!**/cmd/**", "!$test"]
          list-mode: lax
          allow: [switchboard/signaling$, switchboard/internal, switchboard/hub/internal/outbox$, switchboard/hub/media/sfu/internal]
          deny: [{ pkg: switchboard/, desc: imports only signaling and internal }]
        hub:
          files: ["**/hub/*.go", "!$test"]
          list-mode: lax
          allow: [switchboard/hub/internal, switchboard/signaling$, switchboard/backend$, switchboard/internal]
          deny: [{ pkg: switchboard/, desc: the hub knows its parts through interfaces }]
        below-hub:
          files: ["**/hub/*/*.go", "**/hub/*/*/*.go", "!$test"]
          list-mode: lax
          allow: [switchboard/hub$, switchboard/hub/media$, switchboard/hub/media/sfu/internal, switchboard/hub/internal/outbox$, switchboard/signaling, switchboard/backend$, switchboard/internal]
          deny: [{ pkg: switchboard/, desc: imports only the hub and what that may }]
        comet:
          files: ["**/comet/*.go", "!$test"]
          list-mode: lax
          allow: [switchboard/hub$, switchboard/signaling$, switchboard/internal]
          deny: [{ pkg: switchboard/, desc: "imports only hub, signaling and internal" }]
        ocs-push-and-exapp:
          files: ["**/ocs/*.go", "**/ocs/*/*.go", "**/push/*.go", "**/push/*/*.go", "**/exapp/*.go", "**/exapp/appkit/*.go", "!$test"]
          list-mode: lax
          allow: [switchboard/ocs$, switchboard/internal]
          deny: [{ pkg: switchboard/, desc: imports only ocs and internal }]
        example-app:
          files: ["**/exapp/examplebot/*.go"]
          list-mode: lax
          allow: [switchboard/exapp/appkit$]
          deny: [{ pkg: switchboard/, desc: imports only what another program could }]
        built-in-backend:
          files: ["**/backend/*/*.go", "!$test"]
          deny:
            - { pkg: switchboard/hub, desc: the hub is reached through signed requests }
            - { pkg: switchboard/comet, desc: the hub is reached through signed requests }
        settings:
          files: ["!**/cmd/**", "!$test"]
          deny: [{ pkg: switchboard/config, desc: only cmd reads the configuration }]
        test-helpers:
          files: ["!**/internal/testkit/**", "!$test"]
          deny: [{ pkg: switchboard/internal/testkit, desc: is for tests }]
  exclusions:
    rules:
      - path: _test\.go
        linters: [gosec, bodyclose, gocyclo]
      - path: _test\.go
        text: "dot-imports|ST1001|(Close|RemoveAll)` is not checked"

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [switchboard]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
