// Package writeback puts the pages of a shared mapping into the backing file, for a mount
// that has a page cache of its own. It makes up for two things that the kernel does:
//
//   - The kernel sends whole pages. Their other bytes may be stale, since a program in the source can
//     hold a lock on another part of the same page. So a [File] can keep each page as the kernel
//     got it, its original, and then writes only the bytes that differ.
//   - The kernel takes a page as clean even if writing it failed, and may drop it at any time. So a
//     File keeps the bytes that it could not write, lays them over every read, and tries again.
//
// Invariant: an original equals the kernel's page, but for stores through a mapping. So every
// request by which the kernel changes a page has to pass through the File.
//
// File.mu is the only mutex. It is held across a write to the backing file and across calls to the [Store].
package writeback

import (
	"io"
	"sync"
	"sync/atomic"
)

// BlockSize is the unit in which bytes are kept. It divides the page size of every architecture.
const BlockSize = 4096

// A Transfer is pread or pwrite on the backing file.
type Transfer func(data []byte, offset int64) (int, error)

// A Store hears of each change to a File's blocks, so that it can keep a copy.
type Store interface {
	PutUnwritten(block *Unwritten)
	DeleteUnwritten(offset int64)
	PutOriginal(block *Original)
	DeleteOriginal(offset int64)
}

// Usage counts the blocks that all the files of a mount keep.
type Usage struct{ originals, unwritten atomic.Int64 }

// AnyUnwritten reports whether any file has bytes that could not be written.
func (u *Usage) AnyUnwritten() bool { return u.unwritten.Load() > 0 }

// File is what is kept for one open file.
type File struct {
	usage *Usage
	store Store

	needsOriginals func() bool
	// originalCount is len(originals). It is read without mu, so that a read which needs no original
	// never waits for a write that the source has stalled.
	originalCount atomic.Int64

	mu        sync.Mutex // guards what follows
	epoch     uint64     // see BeginDrop
	originals map[int64]*keptOriginal
	unwritten map[int64]*Unwritten
}

// New returns a File that keeps nothing yet. needsOriginals says whether a page that the kernel gets now needs one.
func New(usage *Usage, store Store, needsOriginals func() bool) *File {
	return &File{usage: usage, store: store, needsOriginals: needsOriginals}
}

// Read reads from the backing file, with the unwritten bytes in place. cached says that the kernel will keep the pages.
func (f *File) Read(buf []byte, offset int64, cached bool, pread Transfer) (int, error) {
	var n int
	var err error
	if f.usage.AnyUnwritten() {
		n, err = f.readWithUnwritten(buf, offset, pread)
	} else {
		n, err = pread(buf, offset)
	}
	if err != nil {
		return 0, err
	}
	if cached {
		f.keepOriginals(buf, n, offset)
	}
	return n, nil
}

// Write carries out a program's own write, which the kernel has put in its pages too.
func (f *File) Write(data []byte, offset int64, pwrite Transfer) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := pwrite(data, offset)
	n = max(n, 0)
	f.discardLocked(offset, offset+int64(n))
	f.fillOriginalsLocked(data[:n], offset)
	return n, err
}

// Result says how a write-back went.
type Result struct {
	// Err is the failure of the backing file, or nil.
	Err error
	// Lost says that the bytes which Err refused could not be kept either.
	Lost bool
}

// WriteBack takes pages that a mapping has changed.
func (f *File) WriteBack(data []byte, offset int64, pwrite Transfer) Result {
	f.mu.Lock()
	defer f.mu.Unlock()
	var result Result
	for _, change := range f.changesLocked(data, offset) {
		n, err := writeAll(change, pwrite)
		f.discardLocked(change.offset, change.offset+int64(n))
		if err == nil {
			continue
		}
		result.Err = err
		if !f.retainLocked(change.data[n:], change.offset+int64(n)) {
			result.Lost = true
		}
	}
	if !result.Lost {
		f.updateOriginalsLocked(data, offset)
	}
	return result
}

// Replace runs an operation that replaces the bytes from start up to end, such as a truncate. The
// kernel then drops the pages that lie wholly in that range, and zeroes the rest of the range.
func (f *File) Replace(start, end int64, operation func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := operation(); err != nil {
		return err
	}
	f.discardLocked(start, end)
	for at, block := range f.originals {
		if from, to := within(at, start, end); from < to {
			clear(block.Data[from:to])
			f.store.PutOriginal(&block.Original)
		}
	}
	return nil
}

// Close forgets everything, and returns how many bytes were never written.
func (f *File) Close() (lost int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for at := range f.originals {
		f.removeOriginalLocked(at)
	}
	for _, block := range f.unwritten {
		for _, run := range block.runs() {
			lost += len(run.data)
		}
		f.removeLocked(block)
	}
	return lost
}

// An extent is some bytes of the file.
type extent struct {
	offset int64
	data   []byte
}

// blocks cuts data at the boundaries of blocks.
func blocks(data []byte, offset int64) func(yield func(extent) bool) {
	return func(yield func(extent) bool) {
		for len(data) > 0 {
			size := min(len(data), int(BlockSize-offset%BlockSize))
			if !yield(extent{offset, data[:size]}) {
				return
			}
			data = data[size:]
			offset += int64(size)
		}
	}
}

// block returns the offset of the block in which the extent begins.
func (e extent) block() int64 { return e.offset - e.offset%BlockSize }

// runs returns the longest parts of the extent in which chosen holds for each index.
func (e extent) runs(chosen func(index int) bool) (runs []extent) {
	for start := 0; start < len(e.data); start++ {
		end := start
		for end < len(e.data) && chosen(end) {
			end++
		}
		if end > start {
			runs = append(runs, extent{e.offset + int64(start), e.data[start:end]})
		}
		start = end
	}
	return runs
}

// within returns the part of a range that lies in a block, as indexes into the block.
func within(block, start, end int64) (from, to int64) {
	from = min(max(start-block, 0), BlockSize)
	to = min(max(end-block, from), BlockSize)
	return from, to
}

// writeAll goes on after a short write, so as to learn its cause.
func writeAll(e extent, pwrite Transfer) (written int, err error) {
	for written < len(e.data) {
		n, err := pwrite(e.data[written:], e.offset+int64(written))
		if err != nil {
			return written, err
		}
		if n == 0 {
			return written, io.ErrShortWrite
		}
		written += n
	}
	return written, nil
}
