package locks

import (
	"context"
	"sync"

	"github.com/rlfs/rlfs/fs/internal/locks/ownership"
	"github.com/rlfs/rlfs/internal/hosting"
	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/internal/text"
	"github.com/rlfs/rlfs/shm"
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
func (c *call) hint(ctx context.Context, typ shm.Type) {
	f, t := c.file, c.taker
	f.mu.Lock()
	possible := f.mode != ownership.Process && (t.kind == hosting.ClassicCall || t.kind == hosting.UnknownCall) && (f.opens[t.pid] > 1 || f.strays > 0)
	f.mu.Unlock()
	if !possible || t.hinted.Load() {
		return
	}
	blocker, _ := c.taker.Query(ctx, shm.Request{Range: c.at, Type: typ}, c.scope)
	if blocker == nil || blocker.Mount != c.m.Mount.Dev {
		return
	}
	other, state := c.m.takerBehind(blocker)
	if other == nil || other.kind == hosting.OFDCall {
		return
	}
	command := proc.Command(t.pid)
	say := func(why string) { t.hinted.Store(true); c.m.say(f, why, command, t.pid) }
	if state == stray {
		// Its taker may be in the middle of an ordinary last close.
		other.closing.whenSettled(func() { say(strayLock) })
	} else if other.pid == t.pid && t.pid != 0 {
		say(secondOpen)
	}
}

func (m *Manager) takerBehind(l *shm.Lock) (*taker, state) {
	d := m.known(l.Family - m.families)
	if d == nil {
		return nil, dropped
	}
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	for _, t := range d.takers {
		if t.lockOwner == l.Group && t.pid == l.PID && t.kind != hosting.FlockCall {
			return t, t.state
		}
	}
	return nil, dropped
}

func (m *Manager) say(f *file, why, command string, pid int) {
	key := hintKey{command, f.place.Dev, f.place.Ino}
	m.hints.mu.Lock()
	defer m.hints.mu.Unlock()
	if m.hints.given[key] {
		return
	} else if m.hints.given == nil || len(m.hints.given) >= 4096 {
		m.hints.given = map[hintKey]bool{}
	}
	m.hints.given[key] = true
	m.Log.Warn(why, "command", command, "pid", pid, "path", m.pathOf(f), "cure", "mount with "+text.OwnerRule("/"+m.nameOf(f)))
}
