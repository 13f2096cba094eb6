package rllock

import (
	"context"
	"time"

	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/table"
)

// A description that other processes have too keeps the kernel locks of one that dies, for as long
// as this process has it. No event tells of every such death, so each process looks now and then.

// coOwnerCheck is how often it looks.
const coOwnerCheck = 250 * time.Millisecond

// watchCoOwners starts those checks, if the File's description needs them and has none yet.
func (f *File) watchCoOwners() {
	d := f.description
	if !d.forked.Load() || !f.isMirrored() {
		return
	}
	wasWatched := d.watched.Swap(true)
	if !wasWatched {
		go d.trimUntilClosed()
	}
}

// trimUntilClosed trims the description's kernel locks again and again.
func (d *description) trimUntilClosed() {
	for {
		time.Sleep(coOwnerCheck)
		f := d.anyMirroredFile()
		if f == nil {
			return
		}
		if m, err := f.join(context.Background(), table.OpenFile); err == nil {
			m.trim()
		}
	}
}

// trim gives up the description's kernel locks that no living owner holds.
func (m *membership) trim() {
	if !m.mirrored || m.viaMount != nil {
		return
	}
	// If this fails, the File has been closed or the next round tries again.
	_ = m.withUnion(func(u *mirror.Union) error {
		u.Trim(m, table.Everything)
		return nil
	})
}

// anyMirroredFile returns an open File of the description. If there is none, the watch has ended.
func (d *description) anyMirroredFile() *File {
	open.Lock()
	defer open.Unlock()
	for _, f := range open.files {
		if f.description == d && f.isMirrored() {
			return f
		}
	}
	d.watched.Store(false)
	return nil
}
