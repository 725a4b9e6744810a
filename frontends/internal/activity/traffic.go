package activity

import (
	"sync"
	"sync/atomic"
)

// maxTrafficRows is as many as the store tells owners apart. All further clients share one row.
const maxTrafficRows = 4096

// OtherLogins is the login of that row.
const OtherLogins = "(others)"

// Traffic is what one login's tool has moved, for as long as the log has been kept.
type Traffic struct {
	Namespace     string `json:"namespace"`
	Login         string `json:"login"`
	Tool          string `json:"tool"`
	Requests      int64  `json:"requests"`
	ReceivedBytes int64  `json:"received_bytes"`
	SentBytes     int64  `json:"sent_bytes"`
}

type trafficRow struct{ requests, received, sent atomic.Int64 }

func (r *trafficRow) add(received, sent int64) {
	r.requests.Add(1)
	if received > 0 {
		r.received.Add(received)
	}
	if sent > 0 {
		r.sent.Add(sent)
	}
}

type trafficTable struct {
	mu   sync.RWMutex
	rows map[Client]*trafficRow // without addresses
}

func (t *trafficTable) rowOf(c Client) *trafficRow {
	c = Client{Tenant: c.Tenant, Login: c.Login, Tool: c.Tool}
	t.mu.RLock()
	row := t.rows[c]
	if t.mu.RUnlock(); row != nil {
		return row
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.rows == nil {
		t.rows = map[Client]*trafficRow{}
	}
	if len(t.rows) >= maxTrafficRows && t.rows[c] == nil {
		c = Client{Login: OtherLogins}
	}
	if t.rows[c] == nil {
		t.rows[c] = new(trafficRow)
	}
	return t.rows[c]
}

// Traffic returns every row, in no order.
func (l *Log) Traffic() (all []Traffic) {
	l.traffic.mu.RLock()
	defer l.traffic.mu.RUnlock()
	for c, row := range l.traffic.rows {
		all = append(all, Traffic{c.Tenant, c.Login, c.Tool, row.requests.Load(), row.received.Load(), row.sent.Load()})
	}
	return all
}
