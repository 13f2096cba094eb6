package writeback

import "slices"

// maxUnwritten is 64 MiB of a mount's files.
const maxUnwritten = 64 << 20 / BlockSize

// Unwritten is a block of which some bytes could not be written. It has no pointers, so that it can be stored as it is.
type Unwritten struct {
	Offset int64
	Data   [BlockSize]byte
	Valid  [BlockSize]bool // which of Data the backing file lacks
}

func (u *Unwritten) runs() []extent {
	return extent{u.Offset, u.Data[:]}.runs(func(i int) bool { return u.Valid[i] })
}

// RestoreUnwritten takes up a block from the copy that a Store has kept.
func (f *File) RestoreUnwritten(block *Unwritten) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.addLocked(block)
}

// HasUnwritten reports whether the backing file lacks any byte.
func (f *File) HasUnwritten() bool {
	if !f.usage.AnyUnwritten() {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.unwritten) > 0
}

// Retry writes the unwritten bytes, and stops at the first failure.
func (f *File) Retry(pwrite Transfer) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, block := range f.unwritten {
		for _, run := range block.runs() {
			if _, err := writeAll(run, pwrite); err != nil {
				return err
			}
		}
		f.removeLocked(block)
	}
	return nil
}

// readWithUnwritten holds the mutex throughout, or a Retry could move bytes from the one place to the other unseen.
func (f *File) readWithUnwritten(buf []byte, offset int64, pread Transfer) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := pread(buf, offset)
	if err != nil {
		return 0, err
	}
	for part := range blocks(buf[:n], offset) {
		block := f.unwritten[part.block()]
		if block == nil {
			continue
		}
		first := int(part.offset % BlockSize)
		for i := range part.data {
			if block.Valid[first+i] {
				part.data[i] = block.Data[first+i]
			}
		}
	}
	return n, nil
}

// retainLocked keeps bytes that could not be written, and reports whether there was room for all.
func (f *File) retainLocked(data []byte, offset int64) bool {
	for part := range blocks(data, offset) {
		block := f.unwritten[part.block()]
		if block == nil && f.usage.unwritten.Load() >= maxUnwritten {
			return false
		}
		if block == nil {
			block = &Unwritten{Offset: part.block()}
			f.addLocked(block)
		}
		first := int(part.offset % BlockSize)
		copy(block.Data[first:], part.data)
		for i := range part.data {
			block.Valid[first+i] = true
		}
		f.store.PutUnwritten(block)
	}
	return true
}

// discardLocked forgets the unwritten bytes from start up to end, which something newer has replaced.
func (f *File) discardLocked(start, end int64) {
	for at, block := range f.unwritten {
		from, to := within(at, start, end)
		if !slices.Contains(block.Valid[from:to], true) {
			continue
		}
		clear(block.Valid[from:to])
		if slices.Contains(block.Valid[:], true) {
			f.store.PutUnwritten(block)
		} else {
			f.removeLocked(block)
		}
	}
}

func (f *File) addLocked(block *Unwritten) {
	if f.unwritten == nil {
		f.unwritten = map[int64]*Unwritten{}
	}
	f.unwritten[block.Offset] = block
	f.usage.unwritten.Add(1)
}

func (f *File) removeLocked(block *Unwritten) {
	delete(f.unwritten, block.Offset)
	f.usage.unwritten.Add(-1)
	f.store.DeleteUnwritten(block.Offset)
}
