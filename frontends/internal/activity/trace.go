package activity

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// A Client is whom a request is from, as the box has found it.
type Client struct {
	Tenant string
	// Login may also be a verified job or a certificate. It is empty for an anonymous client.
	Login   string
	Address netip.Addr
	// Tool is from ToolOf, or else one of the protocol's own.
	Tool string
}

// Claims are what a client says of a request. They need last only as long as that.
type Claims struct {
	Build, Agent, Version []byte
	Target, Mnemonic      []byte
}

// A Trace is one request. Its methods are safe for concurrent use, and do nothing on nil.
type Trace struct {
	Client
	Claims

	log      *Log
	protocol *Protocol
	began    time.Time
	// These reach the build at the end, which spares the commonest request its lock.
	blobHits, blobMisses atomic.Int32

	mu      sync.Mutex // guards the fields below
	build   *build
	outcome Outcome
	// subject is kept only for an access log.
	subject *Subject
}

// A Subject is what the access log says that a request was about.
type Subject struct {
	// Key is the path of the first entry, and Keys counts them all.
	Key      string
	Keys     int
	Instance string
	Build    string
}

// Begin is told when the request came.
func (t *Trace) Begin(at time.Time, forAccessLog bool) {
	if t.began = at; forAccessLog {
		t.subject = new(Subject)
	}
}

// Attach has the request recorded, once its client is set. Without a protocol it is not
// counted, and it still knows its tenant's instances.
func (t *Trace) Attach(l *Log, p *Protocol) { t.log, t.protocol = l, p }

func (t *Trace) records() bool { return t != nil && t.protocol != nil }

// An Item is an entry that a request is about.
type Item struct {
	// Path returns the one that reads the entry. It is called only if the path is kept.
	Path func() string
	// Name tells the entry from others of its protocol, and need be set only for a hit.
	Name []byte
	// Target, if set, takes the place of the request's.
	Target []byte
}

// Mention has the access log name an entry. The other methods do that too.
func (t *Trace) Mention(path func() string) {
	if !t.IsLogged() {
		return
	}
	key := text(path(), maxPathBytes)
	t.mu.Lock()
	defer t.mu.Unlock()
	if key != t.subject.Key {
		t.subject.Key, t.subject.Keys = cmp.Or(t.subject.Key, key), t.subject.Keys+1
	}
}

// IsLogged reports whether there is an access log.
func (t *Trace) IsLogged() bool { return t != nil && t.subject != nil }

// InInstance has the access log name Bazel's instance.
func InInstance[T string | []byte](t *Trace, name T) {
	if t.IsLogged() {
		t.subject.Instance = text(name, maxTargetBytes)
	}
}

// StoredInInstance remembers a name for Instances.
func (t *Trace) StoredInInstance(name []byte) {
	if t.records() {
		t.log.noteInstance(t.Tenant, name)
	}
}

// Instances returns the default instance, and those that the client's tenant has of late stored results in.
func (t *Trace) Instances() []string {
	names := []string{""}
	if t != nil && t.log != nil {
		for _, i := range *t.log.instances.Load() {
			if i.Namespace == t.Tenant {
				names = append(names, i.Name)
			}
		}
	}
	return names
}

// maxWork is beyond any action, so a longer time is a client's mistake.
const maxWork = 24 * time.Hour

// Hit counts an action that the client need not run. Work is how long that took, or zero if not known.
func (t *Trace) Hit(item Item, work time.Duration) {
	if t.Mention(item.Path); !t.records() {
		return
	}
	t.protocol.hits.Add(1)
	result, named := t.log.results.idOf(t, item)
	t.change(func(b *build) (detailBytes int64) {
		if b.Hits++; work > 0 && work < maxWork {
			b.TimedHits++
			b.WorkAvoidedSeconds += work.Seconds()
		}
		if named {
			return b.addResult(result)
		}
		return 0
	})
}

// Miss counts an action that the client has to run.
func (t *Trace) Miss(item Item, why Explanation) {
	if t.Mention(item.Path); t.records() {
		t.protocol.misses.Add(1)
		t.change(func(b *build) int64 { return b.addMiss(t, item, why) })
	}
}

// Blob counts a read of an action's input or output.
func (t *Trace) Blob(path func() string, hit bool) {
	if t.Mention(path); !t.records() {
		return
	}
	if t.protocol.CountBlob(hit); hit {
		t.blobHits.Add(1)
	} else {
		t.blobMisses.Add(1)
	}
}

// Upload counts an entry that was stored.
func (t *Trace) Upload(item Item, size int64) {
	if t.Mention(item.Path); t.records() {
		t.change(func(b *build) int64 { return b.addUpload(t, item, size) })
	}
}

func (t *Trace) action(item Item) Action {
	if item.Target == nil {
		item.Target = t.Target
	}
	return Action{text(item.Path(), maxPathBytes), text(item.Target, maxTargetBytes), text(t.Mnemonic, maxNameBytes)}
}

// Handle returns a secret by which a request without a login can Join this one's build, or zero.
func (t *Trace) Handle() uint64 {
	if !t.records() {
		return 0
	}
	return t.ownBuild().handle
}

// Join makes a request part of a build of its tenant, and its client that build's.
func (t *Trace) Join(handle uint64) {
	if !t.records() {
		return
	}
	if b := t.log.builds.withHandle(handle); b != nil && b.Namespace == t.Tenant {
		t.build, t.Login, t.Tool = b, b.Login, b.Tool
	}
}

func (t *Trace) change(change func(*build) (detailBytes int64)) {
	b := t.ownBuild()
	b.mu.Lock()
	added := change(b)
	b.detailBytes += added
	b.mu.Unlock()
	if added != 0 {
		t.log.builds.charge(added)
	}
}

func (t *Trace) ownBuild() *build {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.build == nil {
		t.build = t.log.builds.find(t, t.log.groupOf(&t.Client, t.Build), true)
	}
	return t.build
}

// groupOf is the same for the requests of one build. The login is part of it even beside
// an id, so that no client can add to another's build.
func (l *Log) groupOf(c *Client, id []byte) uint64 {
	var scratch [128]byte
	key := append(append(append(append(scratch[:0], c.Tenant...), 0), c.Login...), 0)
	if len(id) > 0 {
		return maphash.Bytes(l.seed, append(key, id[:min(len(id), maxNameBytes)]...))
	}
	address := c.Address.As16()
	return ^maphash.Bytes(l.seed, append(append(key, address[:]...), c.Tool...))
}

// An Outcome is how a request has ended. A miss is served.
type Outcome int

// A request is refused for its client's mistake or lack of a right, and fails for any other reason.
const (
	Served Outcome = iota
	Refused
	Failed
)

// SetOutcome keeps the worst that it is told. It is also for an error that the status does not show.
func (t *Trace) SetOutcome(outcome Outcome) {
	if t != nil && outcome != Served {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.outcome = max(t.outcome, outcome)
	}
}

// Answered follows the handler, and is the last use of the claims. It returns the subject, or nil without an access log.
func (t *Trace) Answered() *Subject {
	if t.records() && t.build == nil {
		t.build = t.log.builds.find(t, t.log.groupOf(&t.Client, t.Build), t.blobHits.Load()+t.blobMisses.Load() > 0)
	}
	if t.build != nil && t.subject != nil {
		t.subject.Build = t.build.ID
	}
	t.Claims = Claims{}
	return t.subject
}

// End counts the request once its reply is written, and returns how long it took.
func (t *Trace) End(received, sent int64) time.Duration {
	took := time.Since(t.began)
	if !t.records() {
		return took
	}
	t.protocol.count(took, t.outcome, received, sent)
	t.log.touch()
	b := t.build
	if b == nil {
		if t.outcome != Refused { // Or anyone who reaches the port could fill the table.
			t.log.traffic.rowOf(t.Client).add(received, sent)
		}
		return took
	}
	b.traffic.add(received, sent)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ReceivedBytes, b.SentBytes = b.ReceivedBytes+received, b.SentBytes+sent
	b.BlobHits, b.BlobMisses = b.BlobHits+int64(t.blobHits.Load()), b.BlobMisses+int64(t.blobMisses.Load())
	if t.outcome != Served {
		b.Errors++
	}
	if ended := t.began.UnixNano() + int64(took); ended > b.ended.Load() {
		b.ended.Store(ended)
	}
	return took
}
