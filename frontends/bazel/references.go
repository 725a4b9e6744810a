package bazel

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/pagecache"
)

// Field numbers, from remote_execution.proto.
const (
	digestHash, digestSize = 1, 2

	resultFiles, resultDirectories      = 2, 3
	resultStdoutRaw, resultStdoutDigest = 5, 6
	resultStderrRaw, resultStderrDigest = 7, 8
	resultMetadata                      = 9

	outputDigest, outputContents = 2, 5
	outputTree, outputRoot       = 3, 5

	treeRoot, treeChildren = 1, 2

	directoryFiles, directoryChildren = 1, 2
	nodeDigest                        = 2
)

// The first bytes of a Digest's fields.
const (
	hashTag = digestHash<<3 | byte(protowire.BytesType)
	sizeTag = digestSize<<3 | byte(protowire.VarintType)
)

// A role says what a blob is to the message that names it.
type role int

const (
	asFile      role = iota // only has to be present
	asTree                  // a Tree, whose files have to be present too
	asDirectory             // a Directory, likewise with all below it
)

// ScanDigest reads the Digest message in a field.
func ScanDigest(field *wire.Fields, function Function) (d Digest, err error) {
	// Every library writes the hash and then the size. Reading just that shape is
	// worth a tenth of FindMissingBlobs.
	if m := field.Bytes(); len(m) > 2 && int64(len(m)) == field.Int() && m[0] == hashTag && m[1] < 0x80 {
		if end := 2 + int(m[1]); len(m) > end && m[end] == sizeTag {
			if size, n := protowire.ConsumeVarint(m[end+1:]); end+1+n == len(m) && int64(size) >= 0 {
				d.Size = int64(size)
				err = setHash(&d, function, m[2:end])
				return d, err
			}
		}
	}
	err = errNoHash
	for f := field.Enter(); f.Next(); {
		if f.IsBytes(digestHash) {
			err = setHash(&d, function, f.Bytes())
		} else if f.IsVarint(digestSize) {
			d.Size = f.Int()
		}
	}
	if err == nil {
		err = checkDigestSize(d.Size)
	}
	return d, err
}

var errNoHash = fmt.Errorf("%w digest: it has no hash", ErrInvalid)

// A walker reports the blobs that a message names, without decoding the rest.
type walker struct {
	function Function
	visit    func(Digest, role)
	invalid  error         // the first bad digest
	inline   bool          // some content was inline
	work     time.Duration // see scanWork
}

type scanState struct {
	scanner wire.Scanner
	buffer  [8 << 10]byte
}

// maxLentBytes of the store stay pinned during a walk, which may wait for buckets.
const maxLentBytes = 8 << 10

var scanStates = sync.Pool{New: func() any { return new(scanState) }}

// walk returns wire.ErrMalformed, the error of reading, or else ErrInvalid.
func (w *walker) walk(object *pagecache.Object, message func(*walker, wire.Fields)) error {
	state := scanStates.Get().(*scanState)
	defer scanStates.Put(state)
	// Nearly every result is one chunk, which needs no reader and no copy.
	if size := object.Size(); size <= maxLentBytes {
		chunk, err := object.View(0, size)
		defer chunk.Release()
		if err != nil {
			return err
		} else if int64(len(chunk.Bytes)) == size {
			message(w, state.scanner.Scan(chunk.Bytes))
			return cmp.Or(state.scanner.Err(), w.invalid)
		}
	}
	reader := object.NewReader(0, object.Size())
	defer reader.Close()
	message(w, state.scanner.Stream(reader, object.Size(), state.buffer[:]))
	return cmp.Or(state.scanner.Err(), w.invalid)
}

func (w *walker) digest(field *wire.Fields) (Digest, bool) {
	d, err := ScanDigest(field, w.function)
	w.invalid = cmp.Or(w.invalid, err)
	return d, err == nil
}

func (w *walker) report(field *wire.Fields, as role) {
	if d, ok := w.digest(field); ok {
		w.visit(d, as)
	}
}

// content is a file or a stream whose bytes may be inline instead of in a blob.
type content struct {
	digest        Digest
	named, inline bool
}

func (w *walker) scanContent(c *content, f *wire.Fields, digestField, rawField protowire.Number) {
	if f.IsBytes(digestField) {
		c.digest, c.named = w.digest(f)
	} else if f.IsBytes(rawField) {
		c.inline = f.Int() > 0
		w.inline = w.inline || c.inline
	}
}

func (w *walker) reportContent(c *content) {
	if c.named && !c.inline {
		w.visit(c.digest, asFile)
	}
}

func (w *walker) actionResult(f wire.Fields) {
	var stdout, stderr content
	for f.Next() {
		switch {
		case f.IsBytes(resultFiles):
			var file content
			for output := f.Enter(); output.Next(); {
				w.scanContent(&file, &output, outputDigest, outputContents)
			}
			w.reportContent(&file)
		case f.IsBytes(resultDirectories):
			w.outputDirectory(f.Enter())
		case f.IsBytes(resultMetadata):
			w.work = scanWork(f.Enter())
		default:
			w.scanContent(&stdout, &f, resultStdoutDigest, resultStdoutRaw)
			w.scanContent(&stderr, &f, resultStderrDigest, resultStderrRaw)
		}
	}
	w.reportContent(&stdout)
	w.reportContent(&stderr)
}

func (w *walker) outputDirectory(f wire.Fields) {
	for f.Next() {
		if f.IsBytes(outputTree) {
			w.report(&f, asTree)
		} else if f.IsBytes(outputRoot) {
			w.report(&f, asDirectory)
		}
	}
}

// tree reports only files: a Tree's directories are not blobs of their own.
func (w *walker) tree(f wire.Fields) {
	for f.Next() {
		if f.IsBytes(treeRoot) || f.IsBytes(treeChildren) {
			for directory := f.Enter(); directory.Next(); {
				if directory.IsBytes(directoryFiles) {
					w.node(directory.Enter(), asFile)
				}
			}
		}
	}
}

func (w *walker) directory(f wire.Fields) {
	for f.Next() {
		if f.IsBytes(directoryFiles) {
			w.node(f.Enter(), asFile)
		} else if f.IsBytes(directoryChildren) {
			w.node(f.Enter(), asDirectory)
		}
	}
}

func (w *walker) node(f wire.Fields, as role) {
	for f.Next() {
		if f.IsBytes(nodeDigest) {
			w.report(&f, as)
		}
	}
}
