#!/bin/sh
# dpkg passes "remove" and rpm passes 0, unless this is an upgrade.
set -e

if [ "$1" = 0 ]; then
  systemctl disable rackcache.service rackcache.socket || true
fi
if { [ "$1" = remove ] || [ "$1" = 0 ]; } && [ -d /run/systemd/system ]; then
  systemctl stop rackcache.socket rackcache.service || true
fi
