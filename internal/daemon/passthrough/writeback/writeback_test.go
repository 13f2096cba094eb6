package writeback

import (
	"bytes"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/testutil"
)

// disk is a backing file that can be full.
type disk struct {
	data []byte
	room int // bytes that it still takes, or -1 for any number
}

func (d *disk) pread(buf []byte, offset int64) (int, error) { return copy(buf, d.data[offset:]), nil }

func (d *disk) pwrite(data []byte, offset int64) (int, error) {
	if d.room == 0 {
		return -1, unix.ENOSPC
	} else if d.room > 0 {
		data = data[:min(len(data), d.room)]
		d.room -= len(data)
	}
	return copy(d.data[offset:], data), nil
}

type store struct {
	unwritten map[int64]Unwritten
	originals map[int64]Original
}

func newStore() store { return store{map[int64]Unwritten{}, map[int64]Original{}} }

func (s store) PutUnwritten(block *Unwritten) { s.unwritten[block.Offset] = *block }
func (s store) DeleteUnwritten(offset int64)  { delete(s.unwritten, offset) }
func (s store) PutOriginal(block *Original)   { s.originals[block.Offset] = *block }
func (s store) DeleteOriginal(offset int64)   { delete(s.originals, offset) }

func always() bool { return true }

// A mapping stores to the even bytes and an outsider writes the odd ones, on a disk that is full now and then.
func TestNoStoreIsLostAndNoOutsiderIsOverwritten(t *testing.T) {
	const size = 3 * BlockSize
	r, stored, usage := testutil.Random(t), newStore(), new(Usage)
	d, want := &disk{make([]byte, size), -1}, make([]byte, size)
	var pages []byte // the kernel's, or nil
	f := New(usage, stored, always)

	drop := func() {
		if pages != nil && f.WriteBack(pages, 0, d.pwrite).Lost {
			t.Fatal("a write-back was lost")
		}
		pages = nil
		f.BeginDrop()()
	}
	for step := range testutil.Scale(3000, 300_000) {
		if pages == nil {
			pages = make([]byte, size)
			if _, err := f.Read(pages, 0, true, d.pread); err != nil || !bytes.Equal(pages, want) {
				t.Fatalf("step %d: a read lacks something; error %v", step, err)
			}
		}
		// Few places and few values, so that a byte often returns to an earlier value.
		at, value := r.IntN(3)*BlockSize+2*r.IntN(4), byte(r.IntN(3))
		switch r.IntN(10) {
		case 0, 1, 2:
			pages[at], want[at] = value, value
		case 3:
			d.data[at+1], want[at+1] = value, value
		case 4:
			if n, _ := f.Write([]byte{value}, int64(at), d.pwrite); n == 1 {
				pages[at], want[at] = value, value
			}
		case 5:
			f.WriteBack(pages, 0, d.pwrite)
		case 6:
			d.room = r.IntN(4) - 1
		case 7:
			_ = f.Retry(d.pwrite)
		case 8:
			drop()
		case 9: // the server is replaced, and the kernel keeps its pages
			usage = new(Usage)
			f = New(usage, stored, always)
			for _, block := range stored.unwritten {
				f.RestoreUnwritten(&block)
			}
			for _, block := range stored.originals {
				f.RestoreOriginal(&block)
			}
		}
	}
	drop()
	d.room = -1
	if err := f.Retry(d.pwrite); err != nil || !bytes.Equal(d.data, want) {
		t.Errorf("the disk lacks something; error %v", err)
	}
	if lost := f.Close(); lost != 0 || len(stored.unwritten)+len(stored.originals) > 0 || usage.AnyUnwritten() || usage.originals.Load() != 0 {
		t.Errorf("%d bytes lost, %d blocks stored, %d originals", lost, len(stored.unwritten)+len(stored.originals), usage.originals.Load())
	}
}

func TestATruncateDiscardsUnwrittenBytesAndCloseCountsTheRest(t *testing.T) {
	d, f := &disk{make([]byte, BlockSize), 0}, New(new(Usage), newStore(), always)
	if result := f.WriteBack(bytes.Repeat([]byte{1}, BlockSize), 0, d.pwrite); result != (Result{Err: unix.ENOSPC}) {
		t.Fatalf("got %+v", result)
	}
	_ = f.Replace(0, BlockSize, func() error { return unix.EPERM })
	_ = f.Replace(10, BlockSize, func() error { return nil })
	if lost := f.Close(); lost != 10 {
		t.Errorf("%d bytes were lost, want 10", lost)
	}
}
