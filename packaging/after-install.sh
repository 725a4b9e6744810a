#!/bin/sh
# dpkg passes "configure" and any old version; rpm, the number of versions installed.
set -e

systemd-sysusers rackcache.conf
# What is made in here, such as an auth file, can then be read by the service alone.
chgrp rackcache /etc/rackcache
chmod 2750 /etc/rackcache

if [ "$1" = 1 ] || { [ "$1" = configure ] && [ -z "${2-}" ]; }; then
  systemctl enable rackcache.service
fi
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload
  action=try-restart
  if systemctl --quiet is-enabled rackcache.service; then action=restart; fi
  systemctl "$action" rackcache.service || echo 'rackcache did not start; see "journalctl -u rackcache".' >&2
fi
