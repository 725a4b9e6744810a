package activity

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"time"
)

// A line of the file is a JSON object with one of these members, so that neither a save nor a
// load holds a second copy of the log. Results come before the builds that name them. Members
// that a release does not know are passed over.
type line struct {
	Result   *savedResult `json:"result,omitempty"`
	Build    *savedBuild  `json:"build,omitempty"`
	Traffic  *Traffic     `json:"traffic,omitempty"`
	Period   *Period      `json:"period,omitempty"`
	Instance *instance    `json:"instance,omitempty"`
}

type savedResult struct {
	ID uint64 `json:"id"`
	Action
}

type savedBuild struct {
	Build
	ResultIDs map[uint64]uint64 `json:"result_ids,omitempty"`
}

// Save replaces a file with the log, if that has changed.
func (l *Log) Save(path string) (err error) {
	if !l.changed.Swap(false) {
		return nil
	}
	defer func() {
		if err != nil {
			l.touch()
		}
	}()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	if err := cmp.Or(l.write(buffered), buffered.Flush(), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return os.Rename(file.Name(), path)
}

func (l *Log) write(w io.Writer) (err error) {
	encoder := json.NewEncoder(w)
	put := func(next line) { err = cmp.Or(err, encoder.Encode(next)) }
	l.results.mu.RLock()
	first, end := l.results.first, l.results.first+uint64(len(l.results.oldestFirst))
	l.results.mu.RUnlock()
	for id := first; id < end; id++ {
		if action, known := l.results.get(id); known {
			put(line{Result: &savedResult{id, action}})
		}
	}
	for _, b := range l.builds.list() {
		copied, words := b.snapshot(true)
		put(line{Build: &savedBuild{copied, words}})
	}
	for _, t := range l.Traffic() {
		put(line{Traffic: &t})
	}
	for _, p := range l.History(time.Time{}) {
		put(line{Period: &p})
	}
	for _, i := range *l.instances.Load() {
		put(line{Instance: &i})
	}
	return err
}

// Load reads what Save wrote, into a log that has not been used. It passes over the lines that are damaged, and then says so.
func (l *Log) Load(path string) error {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	if err := l.read(file); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// maxLineBytes hold a build with all its details.
const maxLineBytes = 32 << 20

func (l *Log) read(r io.Reader) (damage error) {
	lines := bufio.NewScanner(r)
	for lines.Buffer(nil, maxLineBytes); lines.Scan(); {
		var next line
		switch err := json.Unmarshal(lines.Bytes(), &next); {
		case err != nil:
			damage = cmp.Or(damage, err)
		case next.Result != nil:
			l.results.restore(next.Result)
		case next.Build != nil:
			l.restore(next.Build)
		case next.Traffic != nil:
			t := next.Traffic
			row := l.traffic.rowOf(Client{Tenant: t.Namespace, Login: t.Login, Tool: t.Tool})
			row.requests.Add(t.Requests)
			row.received.Add(t.ReceivedBytes)
			row.sent.Add(t.SentBytes)
		case next.Period != nil && time.Since(next.Period.Start) <= historyTime+PeriodLength:
			l.history.oldestFirst = append(l.history.oldestFirst, *next.Period)
		case next.Instance != nil:
			l.noteInstance(next.Instance.Namespace, []byte(next.Instance.Name))
		}
	}
	return cmp.Or(damage, lines.Err())
}

// restore leaves empty the places of a few that are missing, so that the rest keep their ids.
// A result's next hit adds it again, with its hash.
func (r *results) restore(saved *savedResult) {
	const maxGap, maxID = 1000, 1 << 62
	if len(r.oldestFirst) == 0 && saved.ID < maxID {
		r.first = saved.ID
	}
	if gap := saved.ID - r.first - uint64(len(r.oldestFirst)); gap <= maxGap {
		for range gap {
			r.add(result{})
		}
		r.add(result{Action: saved.Action})
	}
}

func (l *Log) restore(saved *savedBuild) {
	address, _ := netip.ParseAddr(saved.Address)
	var id []byte
	if !saved.Grouped {
		id = []byte(saved.ID)
	}
	b := l.newBuild(l.groupOf(&Client{saved.Namespace, saved.Login, address, saved.Tool}, id), saved.Build)
	b.FirstMisses = b.FirstMisses[:min(len(b.FirstMisses), maxFirstMisses)]
	b.LargestUploads = b.LargestUploads[:min(len(b.LargestUploads), maxLargestUploads)]
	for _, miss := range b.FirstMisses {
		b.detailBytes += miss.bytes() + int64(len(miss.Detail))
	}
	for _, upload := range b.LargestUploads {
		b.detailBytes += upload.bytes()
	}
	// A result that was hit during the save is not in the file, and its id will be given again.
	end := l.results.first + uint64(len(l.results.oldestFirst))
	for number, word := range saved.ResultIDs {
		if number == end/64 {
			word &= 1<<(end%64) - 1
		}
		if saved.ResultIDs[number] = word; number > end/64 || word == 0 {
			delete(saved.ResultIDs, number)
		}
	}
	b.results, b.detailBytes = saved.ResultIDs, b.detailBytes+wordBytes*int64(len(saved.ResultIDs))
	bytes := b.detailBytes
	l.builds.shards[b.group%uint64(len(l.builds.shards))].mu.Lock()
	l.builds.addAndUnlock(b)
	l.builds.charge(bytes)
}
