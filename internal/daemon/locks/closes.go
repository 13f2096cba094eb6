package locks

import (
	"context"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/mirror"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Flush handles the close of one descriptor, which the closer waits for.
func (m *Manager) Flush(in *fuse.FlushIn) {
	d := m.known(in.Fh)
	if d == nil {
		return
	}
	d.file.mu.Lock()
	takers := slices.Clone(d.takers)
	mode := d.file.mode
	thread := int(in.Pid)
	d.file.mu.Unlock()
	for _, t := range takers {
		closer := ownership.Another
		if t.lockOwner == in.LockOwner && t.kind != table.FlockCall {
			closer = ownership.TakerItself
		} else if proc.HasThread(t.pid, thread) {
			closer = ownership.ItsProcess
		}
		m.promptly(d, func() { m.flush(d, t, mode, closer, thread) })
	}
}

// promptly runs part of a close. If a stopped process has the table, that part finishes in the background.
func (m *Manager) promptly(d *description, work func()) {
	if tbl := d.file.table.Load(); tbl == nil || !tbl.MutexIsHeld() {
		work()
		return
	}
	done := make(chan struct{})
	drop := d.handle.Keep()
	go func() { work(); drop(); close(done) }()
	select {
	case <-done:
	case <-time.After(time.Second):
	}
}

func (m *Manager) flush(d *description, t *taker, mode ownership.Mode, closer ownership.Closer, thread int) {
	f := d.file
	how, ends := ownership.OnClose(mode, closer)
	f.mu.Lock()
	idle := t.calls == 0
	if closer == ownership.TakerItself || closer == ownership.ItsProcess && idle {
		f.become(t, retired)
	}
	spent := idle && t.state != active // it can gain no lock
	f.mu.Unlock()
	if ends && !idle {
		// Another thread waits through a descriptor of its own, and goes on waiting.
		unlock := func() error {
			return t.LockWith(context.Background(), table.Request{Range: mirror.Everything, Type: table.Unlock}, table.LockOptions{})
		}
		_ = m.release(context.Background(), f, t, mirror.Everything, table.SameOwnerOnly, unlock)
	} else if ends || !m.closings.flush(t, how, thread) && spent {
		m.drop(d, t)
	} else if closer == ownership.TakerItself {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.become(t, stray)
		t.closedAt = time.Now()
	}
}

// Releasing implements device.Locker.
func (m *Manager) Releasing(fh uint64) {
	m.Files.Releasing(fh)
	m.mu.Lock()
	defer m.mu.Unlock()
	if d := m.descriptions[fh]; d != nil {
		m.releasing[d] = true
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
	for d := range m.releasing {
		if node == 0 || d.file.node == node {
			releases = append(releases, d.released)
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
	takers := slices.Clone(d.takers)
	f.mu.Unlock()
	m.closeBeneath(d)
	m.retainFile(f) // for as long as the work takes
	m.promptly(d, func() {
		defer m.leaveFile(f)
		for _, t := range takers {
			m.drop(d, t)
		}
		if f.table.Load() != nil {
			m.endLoans(d)
		}
	})
	m.mu.Lock()
	delete(m.descriptions, fh)
	if m.releasing[d] {
		delete(m.releasing, d)
		m.pending.Add(-1)
	}
	m.mu.Unlock()
	m.leaveFile(f)
	close(d.released)
}
