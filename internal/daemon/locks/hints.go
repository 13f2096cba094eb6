package locks

import (
	"context"
	"log/slog"
	"sync"

	"github.com/rlfs/rlfs/internal/daemon/locks/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/internal/table"
)

// Two things that POSIX allows are refused where a description owns its locks.
// A program that meets one is likely to hang, so the log says why, once.
const (
	secondOpen = "a program is held up by its own lock, which it took through another open of the file"
	strayLock  = "a program is held up by a lock whose taker has closed the file or exited, while another process still has its descriptor"
)

type hintKey struct {
	command  string
	dev, ino uint64
}

type hints struct {
	mu    sync.Mutex
	given map[hintKey]bool
}

// hint follows a refusal, or precedes a wait.
func (c *call) hint(ctx context.Context, typ table.Type) {
	f := c.file
	t := c.taker
	f.mu.Lock()
	possible := f.mode != ownership.Process && (t.kind == table.ClassicCall || t.kind == table.UnknownCall) && (f.opens[t.pid] > 1 || f.strays > 0)
	f.mu.Unlock()
	if !possible || t.hinted.Load() {
		return
	}
	blocker, _ := c.taker.QueryWith(ctx, table.Request{Range: c.at, Type: typ}, table.LockOptions{Scope: c.scope})
	if blocker == nil || blocker.Mount != c.m.Mount.Dev {
		return
	}
	other, state := c.m.takerBehind(blocker)
	if other == nil || other.kind == table.OFDCall {
		return
	}
	command := proc.Command(t.pid)
	say := func(why string) {
		t.hinted.Store(true)
		c.m.sayOnce(f, command, t.pid, slog.LevelWarn, why, "mount with "+text.OwnerRule("/"+c.m.nameOf(f)))
	}
	if state == stray {
		// Its taker may be in the middle of an ordinary last close.
		other.closing.whenSettled(func() { say(strayLock) })
	} else if other.pid == t.pid && t.pid != 0 {
		say(secondOpen)
	}
}

func (m *Manager) takerBehind(l *table.Lock) (*taker, state) {
	d := m.known(l.DescriptionID - m.families)
	if d == nil {
		return nil, dropped
	}
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	for _, t := range d.takers {
		if t.lockOwner == l.LockOwner && t.pid == l.PID && t.kind != table.FlockCall {
			return t, t.state
		}
	}
	return nil, dropped
}

// sayOnce logs a line once for a program and a file. command is empty for a line about the file alone.
func (m *Manager) sayOnce(f *file, command string, pid int, level slog.Level, message, cure string) {
	if !m.hints.first(hintKey{command, f.place.Dev, f.place.Ino}) {
		return
	}
	var attrs []any
	if command != "" {
		attrs = []any{"command", command, "pid", pid}
	}
	m.Log.Log(context.Background(), level, message, append(attrs, "path", m.pathOf(f), "cure", cure)...)
}

// first reports whether a key is new. It forgets all once it has many.
func (h *hints) first(key hintKey) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.given[key] {
		return false
	}
	if h.given == nil || len(h.given) >= 4096 {
		h.given = map[hintKey]bool{}
	}
	h.given[key] = true
	return true
}
