version: "2"
run:
  build-tags: [clients, packages, soak]
linters:
  default: standard
  enable: [bodyclose, errorlint, gocritic, misspell, nilerr, nolintlint, revive, unconvert, unparam, usestdlibvars, wastedassign]
  settings:
    errcheck:
      # These only give back memory, or have nothing left to report.
      exclude-functions:
        - (*rackcache/pagecache.Object).Close
        - (*rackcache/pagecache.Reader).Close
        - (rackcache/origin.Found).Close
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    misspell:
      ignore-rules: [substituters] # Nix's word
    usestdlibvars:
      http-method: false
      http-status-code: false
  exclusions:
    rules:
      - linters: [errcheck]
        source: '^\s*defer .*(Close|RemoveAll|Remove)\('
formatters:
  enable: [gofmt]
