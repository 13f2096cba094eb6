package locks

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// openFiles has the files and descriptions of a mount that are used for locking.
type openFiles struct {
	releaseCount atomic.Int32 // len(releasing), for requests to read without the mutex

	mu           sync.Mutex              // guards these maps, and file.refs
	descriptions map[uint64]*description // by handle
	files        map[uint64]*file        // by node
	releasing    map[*description]bool   // those whose RELEASE has been read and is not finished
}

func (o *openFiles) init() {
	o.descriptions = map[uint64]*description{}
	o.files = map[uint64]*file{}
	o.releasing = map[*description]bool{}
}

// description returns a handle's description, or nil if it has never been used for locking.
func (o *openFiles) description(handle uint64) *description {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.descriptions[handle]
}

// file returns a node's file, or nil if none of its descriptions has been used for locking.
func (o *openFiles) file(node uint64) *file {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.files[node]
}

// addDescription takes over fresh's reference to its file. It returns fresh, or the handle's
// description if another request was quicker.
func (o *openFiles) addDescription(fresh *description) *description {
	o.mu.Lock()
	defer o.mu.Unlock()
	if d := o.descriptions[fresh.handle.ID]; d != nil {
		fresh.file.refs-- // the other one's reference keeps the file
		return d
	}
	o.descriptions[fresh.handle.ID] = fresh
	return fresh
}

// removeDescription leaves the description's reference to the caller.
func (o *openFiles) removeDescription(d *description) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.descriptions, d.handle.ID)
	delete(o.releasing, d)
	o.releaseCount.Store(int32(len(o.releasing)))
}

// markReleasing does nothing for a handle that has no description.
func (o *openFiles) markReleasing(handle uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if d := o.descriptions[handle]; d != nil {
		o.releasing[d] = true
		o.releaseCount.Store(int32(len(o.releasing)))
	}
}

// releasingOf returns the descriptions of a node, or of AllNodes, that are marked so.
func (o *openFiles) releasingOf(node uint64) (pending []*description) {
	if o.releaseCount.Load() == 0 {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for d := range o.releasing {
		if node == AllNodes || d.file.node == node {
			pending = append(pending, d)
		}
	}
	return pending
}

// retainOrAdd returns a reference to a node's file. If there is none, fresh becomes it, unless that is nil.
func (o *openFiles) retainOrAdd(node uint64, fresh *file) *file {
	o.mu.Lock()
	defer o.mu.Unlock()
	f := o.files[node]
	if f == nil && fresh != nil {
		f = fresh
		f.observer = f.m.config.Observer.WatchFile(f)
		o.files[node] = f
	}
	if f != nil {
		f.refs++
	}
	return f
}

// retainIfOpen adds a reference to a file, unless that has lost its last one.
func (o *openFiles) retainIfOpen(f *file) (isOpen bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if f.refs == 0 {
		return false
	}
	f.refs++
	return true
}

// retainAll returns a reference to each file.
func (o *openFiles) retainAll() []*file {
	o.mu.Lock()
	defer o.mu.Unlock()
	files := slices.Collect(maps.Values(o.files))
	for _, f := range files {
		f.refs++
	}
	return files
}

// release gives up a reference, and with the last one removes the file.
func (o *openFiles) release(f *file) (wasLast bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f.refs--
	if f.refs > 0 {
		return false
	}
	delete(o.files, f.node)
	f.m.config.Recorder.FileReleased(f.node) // before the node can get another file
	return true
}
