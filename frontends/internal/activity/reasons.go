package activity

import (
	"fmt"
	"time"

	"rackcache/origin"
	"rackcache/pagecache"
)

// A Reason is why a lookup has missed.
type Reason string

// The reasons. Each but NotKnown is certain.
const (
	NeverStored   Reason = "never stored"
	Evicted       Reason = "evicted"
	OutputGone    Reason = "an output is gone"
	Purged        Reason = "purged"
	OtherInstance Reason = "stored under another instance name"
	NotKnown      Reason = "not known"
)

// An Explanation is a reason, with what more is known.
type Explanation struct {
	Reason Reason `json:"reason,omitempty"`
	// Since is when the entry, or its output, was evicted or purged. Beside NotKnown, the
	// box has been without the entry since then at least.
	Since time.Time `json:"since,omitzero"`
	// Detail is the other instance's name, the output's path and what became of it, or an error.
	Detail string `json:"detail,omitempty"`
}

// Explain words the store's answer.
func Explain(a pagecache.Absence) Explanation {
	why := Explanation{Reason: NotKnown, Since: a.Since}
	switch a.Cause {
	case pagecache.NeverStored:
		why.Reason = NeverStored
	case pagecache.Evicted:
		why.Reason = Evicted
	case pagecache.Deleted:
		why.Reason = Purged
	case pagecache.CauseUnknown:
		if a.Since.IsZero() {
			why.Detail = "a device or a bucket cannot be asked, or it was removed before the latest start"
		}
	}
	return why
}

// ExplainFailure is for a lookup that could not tell whether the entry is there.
func ExplainFailure(err error) Explanation {
	return Explanation{Reason: NotKnown, Detail: text(err.Error(), maxTargetBytes)}
}

// ExplainOutput is for an entry that is there, but lacks the output at a path.
func ExplainOutput(path string, a pagecache.Absence) Explanation {
	why := Explain(a)
	if why.Reason == NotKnown {
		return Explanation{Reason: OutputGone, Detail: path}
	}
	return Explanation{OutputGone, why.Since, fmt.Sprintf("%s was %s", path, why.Reason)}
}

// ExplainInstance is for a result that another instance has.
func ExplainInstance(name string) Explanation {
	return Explanation{Reason: OtherInstance, Detail: fmt.Sprintf("the instance %q has it", text(name, maxTargetBytes))}
}

// An Entry is what an operator is told of one path.
type Entry struct {
	Path      string `json:"path"`
	Namespace string `json:"namespace"`
	// Present says that a client would get a hit. Otherwise the explanation says why not.
	Present bool `json:"present"`
	Explanation
	// Withheld is set for an absent result that is no longer read from an upstream, since it was purged or replaced here.
	Withheld bool `json:"withheld,omitempty"`
	// InUpstream says that the "bucket" in Where is an upstream.
	InUpstream bool `json:"in_upstream,omitempty"`

	// Where is "device" or "bucket". It and the rest are set if the entry is stored, even without an output.
	Where      string    `json:"where,omitempty"`
	Writer     string    `json:"writer,omitempty"`
	WriterNote string    `json:"writer_note,omitempty"`
	Tool       string    `json:"tool,omitempty"`
	Written    time.Time `json:"written,omitzero"`
	LastUse    time.Time `json:"last_use,omitzero"`
	Size       *int64    `json:"size,omitempty"`

	Outputs []Output `json:"outputs,omitempty"`
	// MoreOutputs counts those that the list leaves out.
	MoreOutputs int `json:"more_outputs,omitempty"`
	// Matches are all the entries that a path names, if it can name several. The rest is then that of the newest.
	Matches []Entry `json:"matches,omitempty"`

	// Uncertain says that a device or a bucket that could not be asked may hold it.
	Uncertain bool `json:"-"`
}

// An Output is a blob that a result names.
type Output struct {
	Name    string `json:"name"`
	Path    string `json:"path"`
	Size    int64  `json:"size"`
	Present bool   `json:"present"`
}

// UnknownWriter stands for the writer of an entry that does not name one, as those of the first release.
const UnknownWriter = "not known"

// NewEntry words the store's description.
func NewEntry(d origin.Description) Entry {
	if !d.Present() {
		return Entry{Explanation: Explain(d.Absence), Uncertain: d.Uncertain}
	}
	e := Entry{Present: true, Where: "bucket", InUpstream: d.InUpstream, Writer: UnknownWriter, Written: d.Written, LastUse: d.LastUse, Size: &d.Size}
	if d.Local {
		e.Where = "device"
	}
	if a := d.Author; a != nil {
		e.Writer, e.WriterNote, e.Tool = LoginName(Text(a.Writer)), Text(a.Note), Text(a.Tool)
	}
	return e
}

// LoginName gives the anonymous client a name.
func LoginName(login string) string {
	if login == "" {
		return origin.Anonymous
	}
	return login
}
