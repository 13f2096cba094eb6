package writeback

// maxOriginals is 32 MiB for a mount. It is no hard limit: the File's user has pages dropped once it is passed.
const maxOriginals = 32 << 20 / BlockSize

// Original is a block as the kernel last got it or sent it. It has no pointers, so that it can be stored as it is.
type Original struct {
	Offset int64
	Data   [BlockSize]byte
}

type keptOriginal struct {
	Original
	epoch uint64 // the file's, when the kernel got the block
}

// HasOriginals reports whether the file has any.
func (f *File) HasOriginals() bool { return f.originalCount.Load() > 0 }

// MountHasTooManyOriginals reports whether those of all files together are past their limit.
func (f *File) MountHasTooManyOriginals() bool { return f.usage.originals.Load() > maxOriginals }

// RestoreOriginal takes up a block from the copy that a Store has kept.
func (f *File) RestoreOriginal(block *Original) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.addOriginalLocked(block.Offset).Original = *block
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
		for at, block := range f.originals {
			if block.epoch < epoch {
				f.removeOriginalLocked(at)
			}
		}
	}
}

// keepOriginals follows a read that has filled so much of buf. The kernel zeroes the rest.
func (f *File) keepOriginals(buf []byte, filled int, offset int64) {
	if !f.needsOriginals() && !f.HasOriginals() {
		return
	}
	clear(buf[filled:])
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fillOriginalsLocked(buf, offset)
}

// fillOriginalsLocked notes that the kernel has got some data, of which each whole block is a new page.
func (f *File) fillOriginalsLocked(data []byte, offset int64) {
	needed := f.needsOriginals()
	for part := range blocks(data, offset) {
		if len(part.data) < BlockSize {
			continue
		}
		block := f.originals[part.offset]
		if block == nil && needed {
			block = f.addOriginalLocked(part.offset)
		}
		if block != nil {
			block.epoch = f.epoch
		}
	}
	f.updateOriginalsLocked(data, offset)
}

// updateOriginalsLocked notes that those of the kernel's pages which have originals have that data.
func (f *File) updateOriginalsLocked(data []byte, offset int64) {
	for part := range blocks(data, offset) {
		if block := f.originals[part.block()]; block != nil {
			copy(block.Data[part.offset%BlockSize:], part.data)
			f.store.PutOriginal(&block.Original)
		}
	}
}

func (f *File) addOriginalLocked(at int64) *keptOriginal {
	if f.originals == nil {
		f.originals = map[int64]*keptOriginal{}
	}
	block := &keptOriginal{Original: Original{Offset: at}}
	f.originals[at] = block
	f.originalCount.Add(1)
	f.usage.originals.Add(1)
	return block
}

func (f *File) removeOriginalLocked(at int64) {
	delete(f.originals, at)
	f.originalCount.Add(-1)
	f.usage.originals.Add(-1)
	f.store.DeleteOriginal(at)
}

// changesLocked returns the parts of some pages that have to be written.
func (f *File) changesLocked(data []byte, offset int64) (changes []extent) {
	if len(f.originals) == 0 {
		return []extent{{offset, data}}
	}
	for part := range blocks(data, offset) {
		block := f.originals[part.block()]
		if block == nil {
			changes = append(changes, part)
			continue
		}
		before := block.Data[part.offset%BlockSize:]
		changes = append(changes, part.runs(func(i int) bool { return part.data[i] != before[i] })...)
	}
	return changes
}
