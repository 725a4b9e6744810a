# Run by "make package", which stages all that is installed under dist/root.
name: rackcache
version: ${VERSION}
arch: ${GOARCH}
section: devel
maintainer: rackcache
description: |-
  Build cache for racks of machines
  Serves Bazel, Buck, GitHub Actions and other build tools from a raw device.
depends: [systemd]
recommends: [ca-certificates]
contents:
  - {src: dist/root/usr/bin/rackcache, dst: /usr/bin/rackcache}
  - {src: dist/root/usr/lib/**/*, dst: /usr/lib}
  - {src: dist/root/usr/share/man/man1/rackcache.1.gz, dst: /usr/share/man/man1/rackcache.1.gz}
  - {src: dist/root/usr/share/bash-completion/completions/rackcache, dst: /usr/share/bash-completion/completions/rackcache}
  - {src: dist/root/usr/share/doc/rackcache, dst: /usr/share/doc/rackcache, type: tree}
  - {src: packaging/rackcache.toml, dst: /etc/rackcache/rackcache.toml, type: config|noreplace, file_info: {mode: 0644}}
scripts:
  postinstall: packaging/after-install.sh
  preremove: packaging/before-remove.sh
  postremove: packaging/after-remove.sh
