package gocache

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// touchAfter spares most hits a write; longestBuild is how long another helper
	// may be relying on a file since it touched it.
	touchAfter   = 10 * time.Minute
	longestBuild = 6 * time.Hour
	blockBytes   = 4096
)

// A result describes an output. As a line of JSON it is both the local file of
// its action and, followed by the output, the action's value in the box.
type result struct {
	OutputID []byte    `json:"output_id"`
	Size     int64     `json:"size"`
	SHA256   []byte    `json:"sha256"`
	Time     time.Time `json:"time"`
}

func (r result) line() []byte {
	line, _ := json.Marshal(r)
	return append(line, '\n')
}

// A directory may be shared by helpers, each of which holds a shared lock on it.
type directory struct {
	path     string
	maxBytes int64
	lock     *os.File
	grown    atomic.Bool
}

// ownFile keeps trimming from whatever else a mistyped directory holds.
var ownFile = regexp.MustCompile(`^(action|output|partial)-[0-9a-f]+$`)

func openDirectory(path string, maxBytes int64) (d *directory, err error) {
	d = &directory{maxBytes: maxBytes}
	if d.path, err = filepath.Abs(path); err == nil {
		err = os.MkdirAll(d.path, 0o700)
	}
	if err == nil {
		d.lock, err = lockShared(d.path)
	}
	return d, err
}

func (d *directory) actionPath(id []byte) string {
	return filepath.Join(d.path, fmt.Sprintf("action-%x", id))
}

func (d *directory) outputPath(r result) string {
	return filepath.Join(d.path, fmt.Sprintf("output-%x", r.SHA256))
}

func (d *directory) find(action []byte) (r result, found bool) {
	line, err := os.ReadFile(d.actionPath(action))
	if err != nil || json.Unmarshal(line, &r) != nil {
		return r, false
	}
	info, err := os.Stat(d.outputPath(r))
	if err != nil || info.Size() != r.Size {
		return r, false
	}
	if now := time.Now(); now.Sub(info.ModTime()) > touchAfter {
		_, _ = os.Chtimes(d.actionPath(action), now, now), os.Chtimes(d.outputPath(r), now, now) // They only go sooner.
	}
	return r, true
}

// store checks an output against the result's size, and its hash if it has one.
func (d *directory) store(action []byte, r result, output io.Reader) (result, error) {
	d.grown.Store(true)
	err := d.write(func(file io.Writer) (string, error) {
		hash := sha256.New()
		size, err := io.Copy(io.MultiWriter(file, hash), io.LimitReader(output, r.Size+1))
		if err == nil && (size != r.Size || r.SHA256 != nil && !bytes.Equal(r.SHA256, hash.Sum(nil))) {
			err = errors.New("an output differs from its description")
		}
		r.SHA256 = hash.Sum(nil)
		return d.outputPath(r), err
	})
	if err != nil {
		return r, err
	}
	return r, d.write(func(file io.Writer) (string, error) {
		_, err := file.Write(r.line())
		return d.actionPath(action), err
	})
}

// write shows a file only once it is whole, at the path that fill returns.
func (d *directory) write(fill func(io.Writer) (path string, err error)) error {
	file, err := os.CreateTemp(d.path, "partial-")
	if err != nil {
		return err
	}
	path, err := fill(file)
	if err = errors.Join(err, file.Close()); err == nil {
		err = replace(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return err
}

// close removes the files that were used longest ago, until the rest fit.
func (d *directory) close() {
	defer d.lock.Close()
	if !d.grown.Load() {
		return
	}
	alone := tryLockAlone(d.lock)
	entries, _ := os.ReadDir(d.path)
	var files []os.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && ownFile.MatchString(entry.Name()) {
			files = append(files, info)
		}
	}
	slices.SortFunc(files, func(a, b os.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	kept := int64(0)
	for _, file := range files {
		kept += (file.Size() + blockBytes - 1) / blockBytes * blockBytes
		if kept > d.maxBytes && (alone || time.Since(file.ModTime()) > longestBuild) {
			_ = os.Remove(filepath.Join(d.path, file.Name())) // The next helper tries again.
		}
	}
}
