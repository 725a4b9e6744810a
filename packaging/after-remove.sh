#!/bin/sh
# A purge removes what the service and "rackcache setup" have made. It leaves the
# devices as they are, and any logins, certificates and credentials.
set -e

if [ "$1" = purge ]; then
  rm -f /var/lib/rackcache/rackcache.store /var/lib/rackcache/devices-*.json* /var/lib/rackcache/activity-*.jsonl* \
    /etc/udev/rules.d/89-rackcache-device.rules \
    /etc/systemd/system/rackcache.service.d/device.conf /etc/systemd/system/*.target.wants/rackcache.service \
    /etc/systemd/system/*.target.wants/rackcache.socket
  rmdir /var/lib/rackcache /etc/systemd/system/rackcache.service.d 2>/dev/null || true
fi
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload || true
fi
