package writeback

// maxOriginals is 64 MiB for a mount. A file loses its pages at each lock and unlock, so this bounds only what is read in between.
const maxOriginals = 64 << 20 / BlockSize

// An original is a block as the kernel last got it or sent it.
type original struct {
	data  [BlockSize]byte
	epoch uint64 // the file's, when the kernel got the block
}

// SetMerging says whether originals are to be kept from now on.
func (f *File) SetMerging(on bool) {
	if f.merging.Load() == on {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.merging.Store(on)
	if !on {
		f.usage.originals.Add(-int64(len(f.originals)))
		f.originals = nil
	}
}

// BeginDrop precedes a drop of all the kernel's pages. The function that it returns
// follows that, and frees the originals of the pages that have not been read again since.
func (f *File) BeginDrop() (end func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.epoch++
	epoch := f.epoch
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.overflowed = false
		for at, block := range f.originals {
			if block.epoch < epoch {
				delete(f.originals, at)
				f.usage.originals.Add(-1)
			}
		}
	}
}

// keepOriginals follows a read that has filled so much of buf. The kernel zeroes the rest.
func (f *File) keepOriginals(buf []byte, filled int, offset int64) {
	if !f.merging.Load() {
		return
	}
	clear(buf[filled:])
	f.mu.Lock()
	defer f.mu.Unlock()
	f.updateOriginalsLocked(buf, offset)
}

// updateOriginalsLocked notes that the kernel's pages have that data. Part of a block cannot begin an original.
func (f *File) updateOriginalsLocked(data []byte, offset int64) {
	if !f.merging.Load() {
		return
	}
	for part := range blocks(data, offset) {
		block := f.originals[part.block()]
		if block == nil && len(part.data) == BlockSize {
			block = f.newOriginalLocked(part.block())
		}
		if block != nil {
			copy(block.data[part.offset%BlockSize:], part.data)
			block.epoch = f.epoch
		}
	}
}

// newOriginalLocked returns nil if there is no room.
func (f *File) newOriginalLocked(at int64) *original {
	if f.usage.originals.Add(1) > maxOriginals {
		f.usage.originals.Add(-1)
		f.overflowed = true
		return nil
	}
	if f.originals == nil {
		f.originals = map[int64]*original{}
	}
	f.originals[at] = &original{}
	return f.originals[at]
}

// changesLocked returns the parts of some pages that have to be written. unmerged is as in [Result].
func (f *File) changesLocked(data []byte, offset int64) (changes []extent, unmerged bool) {
	if len(f.originals) == 0 {
		return []extent{{offset, data}}, f.overflowed
	}
	for part := range blocks(data, offset) {
		block := f.originals[part.block()]
		if block == nil {
			changes = append(changes, part)
			unmerged = f.overflowed
			continue
		}
		before := block.data[part.offset%BlockSize:]
		changes = append(changes, part.runs(func(i int) bool { return part.data[i] != before[i] })...)
	}
	return changes, unmerged
}
