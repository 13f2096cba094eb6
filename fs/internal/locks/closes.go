package locks

import (
	"context"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

var everything = shm.Range{Start: 0, End: shm.Infinity}

// Flush handles the close of one descriptor, which the closer waits for.
func (m *Manager) Flush(in *fuse.FlushIn) {
	d := m.known(in.Fh)
	if d == nil {
		return
	}
	f := d.file
	// The table's mutex may be slow to get, so the work is chosen first and done after.
	var work []func()
	f.mu.Lock()
	for _, t := range d.takers {
		switch own := t.lockOwner == in.LockOwner && !t.flock; {
		case own && f.mode == modeProcess:
			t.retired = true
			work = append(work, func() { m.endProcessLocks(d, t) })
		case own:
			// The kernel gives a dead process's lock_owner to the next process.
			t.retired = true
			how := shm.Left
			if f.mode == modeAuto {
				how = shm.Abandoned
			}
			work = append(work, func() { d.flush(t, how) })
		case proc.HasThread(t.pid, int(in.Pid)):
			work = append(work, func() { d.flush(t, shm.Left) })
		case t.retired || !t.flushed:
			work = append(work, func() { d.flush(t, shm.Flushed) })
		}
	}
	f.mu.Unlock()
	for _, do := range work {
		do()
	}
}

// flush also forgets a taker that has no locks: the next request makes a new one.
func (d *description) flush(t *taker, how shm.Closing) {
	d.file.mu.Lock()
	idle := t.calls == 0 && (t.retired || how >= shm.Left)
	if idle {
		t.retired = true // from here on it can gain no lock
	}
	d.file.mu.Unlock()
	holds := t.owner.Flush(how)
	if idle && !holds {
		d.drop(t)
		return
	}
	d.file.mu.Lock()
	t.flushed = holds
	d.file.mu.Unlock()
}

func (d *description) drop(t *taker) {
	d.file.mu.Lock()
	d.takers = slices.DeleteFunc(d.takers, func(other *taker) bool { return other == t })
	d.file.mu.Unlock()
	t.owner.Close()
}

func (m *Manager) endProcessLocks(d *description, t *taker) {
	d.file.mu.Lock()
	busy := t.calls > 0
	d.file.mu.Unlock()
	if busy {
		// Another thread waits through a descriptor of its own, and goes on waiting.
		_ = t.owner.Lock(context.Background(), shm.Request{Range: everything, Type: shm.Unlock})
	} else {
		d.drop(t)
	}
	d.file.mirror.weaken(d.file.table.Load(), everything, false)
}

// Releasing implements device.Locker.
func (m *Manager) Releasing(fh uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if d := m.descriptions[fh]; d != nil {
		m.releasing[d] = make(chan struct{})
		m.pending.Add(1)
	}
}

// Settle waits for the releases of a node, or with 0 of all nodes, that were
// read before now. That is what makes a lock gone when close returns.
func (m *Manager) Settle(ctx context.Context, node uint64) error {
	if m.pending.Load() == 0 {
		return nil
	}
	var releases []chan struct{}
	m.mu.Lock()
	for d, done := range m.releasing {
		if node == 0 || d.file.node == node {
			releases = append(releases, done)
		}
	}
	m.mu.Unlock()
	for _, done := range releases {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Release handles the last close of a description.
func (m *Manager) Release(fh uint64) {
	d := m.known(fh)
	if d == nil {
		return
	}
	f := d.file
	f.mu.Lock()
	takers := d.takers
	d.takers = nil
	delete(f.ofd, d.ofd)
	f.mu.Unlock()
	for _, t := range takers {
		t.owner.Close()
	}
	if len(takers) > 0 {
		f.mirror.weaken(f.table.Load(), everything, false)
		f.mirror.weaken(f.table.Load(), everything, true)
	}
	m.mu.Lock()
	delete(m.descriptions, fh)
	if done := m.releasing[d]; done != nil {
		delete(m.releasing, d)
		m.pending.Add(-1)
		close(done)
	}
	m.mu.Unlock()
	m.leaveFile(f)
}
