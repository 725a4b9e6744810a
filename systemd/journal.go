package systemd

import (
	"bytes"
	"io"
	"log/slog"
	"os"

	"github.com/coreos/go-systemd/v22/journal"
)

// NewLogger returns a logger to standard error. If that is the journal, lines
// have its priorities instead of a time and a level.
func NewLogger() *slog.Logger {
	if toJournal, _ := journal.StderrIsJournalStream(); !toJournal {
		return slog.New(slog.NewTextHandler(os.Stderr, nil))
	}
	return slog.New(slog.NewTextHandler(prioritised{os.Stderr}, nil))
}

// prioritised rewrites lines that start with a time and a level.
type prioritised struct{ io.Writer }

var priorities = map[string]string{"level=ERROR": "<3>", "level=WARN": "<4>", "level=INFO": "<6>", "level=DEBUG": "<7>"}

func (w prioritised) Write(line []byte) (int, error) {
	fields := bytes.SplitN(line, []byte(" "), 3)
	_, err := w.Writer.Write(append([]byte(priorities[string(fields[1])]), fields[2]...))
	return len(line), err
}
