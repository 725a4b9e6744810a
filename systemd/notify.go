// Package systemd owns the service's files and its dealings with systemd:
// readiness, the watchdog, sockets, the journal, and access to devices. Outside
// systemd, all but the last do nothing. It knows nothing of the cache.
package systemd

import (
	"context"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"
)

// graceAfterProgress is how long systemd waits for the next sign of progress.
const graceAfterProgress = 2 * time.Minute

func notify(lines ...string) { _, _ = daemon.SdNotify(false, strings.Join(lines, "\n")) }

func status(text string) string { return "STATUS=" + strings.ReplaceAll(text, "\n", " ") }

// Progress shows how a start is going, and keeps it from being timed out.
func Progress(text string) {
	notify(status(text), fmt.Sprint("EXTEND_TIMEOUT_USEC=", graceAfterProgress.Microseconds()))
}

// Ready ends a start.
func Ready() { notify(daemon.SdNotifyReady, status("Serving")) }

// Stopping begins a stop.
func Stopping() { notify(daemon.SdNotifyStopping, status("Stopping")) }

// Watch feeds the watchdog only while check succeeds, and shows what it returns.
// A service that stays unwell, or whose check hangs, is restarted.
func Watch(ctx context.Context, check func() (summary string, err error)) {
	limit, _ := daemon.SdWatchdogEnabled(false)
	if limit == 0 {
		return
	}
	for ticker := time.Tick(min(limit/4, 5*time.Second)); ; {
		if summary, err := check(); err == nil {
			notify(daemon.SdNotifyWatchdog, status(summary))
		} else {
			notify(status("Not ready: " + err.Error()))
		}
		select {
		case <-ticker:
		case <-ctx.Done():
			return
		}
	}
}

// Sockets returns those that systemd has opened for us, by FileDescriptorName.
func Sockets() (map[string][]net.Listener, error) { return activation.ListenersWithNames() }
