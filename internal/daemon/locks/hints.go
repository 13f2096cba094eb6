package locks

import (
	"context"
	"log/slog"

	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/internal/table"
)

// A few things that POSIX allows are refused where a description owns its locks. A program that meets
// one is likely to hang, so the log says why, and gives the option that cures it.
const (
	secondOpenHint   = "a program is held up by its own lock, which it took through another open of the file"
	orphanHint       = "a program is held up by a lock whose taker has closed the file or exited, while another process still has its descriptor"
	exclusiveVFSHint = "a program is held up by its own unix-excl connection to a SQLite database; cure that only if it has a single copy of SQLite"
)

// logHint follows a refusal, or precedes a wait.
func (r *request) logHint(ctx context.Context, typ table.Type) {
	t := r.taker
	if t.hinted.Load() || !r.mayNeedHint() {
		return
	}
	other, blocker := r.blockingTaker(ctx, typ)
	if other == nil || other.kind == table.OFDCall {
		return // an OFD lock would hold it up on any filesystem
	}

	command := proc.Command(t.pid)
	name := "/" + r.file.name()
	say := func(hint string) {
		t.hinted.Store(true)
		cure := "mount with " + text.OwnerRule(name)
		if dblocks.GuardsAgainstSecondOpen(name) {
			cure = "open the database once in each process, and let no child inherit it; another --owner mode would let a second open damage it"
		}
		r.file.logOnce(command, t.pid, slog.LevelWarn, hint, cure)
	}
	switch {
	case r.mode == ownership.SQLite:
		// Any other conflict within a process is between two copies, which the option would let corrupt the file.
		if other.pid == t.pid && other.exclusiveVFS.Load() != nil && blocker.Type == table.Write {
			say(exclusiveVFSHint)
		}
	case other.isOrphaned():
		// Its taker may be in the middle of an ordinary last close.
		other.closing.whenCleared(func() { say(orphanHint) })
	case other.pid == t.pid && t.pid != 0:
		say(secondOpenHint)
	}
}

// mayNeedHint rules out nearly every refusal without a look at the table.
func (r *request) mayNeedHint() bool {
	f := r.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mode == ownership.Process || !r.taker.isClassic() {
		return false
	}
	return f.classicTakers[r.taker.pid] > 1 || f.orphans > 0
}

// logOnce logs a line once for a program and a file. command is empty for a line about the file alone.
func (f *file) logOnce(command string, pid int, level slog.Level, message, cure string) {
	isNew := f.m.logged.Add(logKey{message, command, f.Inode()})
	if !isNew {
		return
	}
	var attrs []any
	if command != "" {
		attrs = []any{"command", command, "pid", pid}
	}
	attrs = append(attrs, "path", f.Path(), "cure", cure)
	f.m.config.Log.Log(context.Background(), level, message, attrs...)
}

type logKey struct {
	topic   string
	command string
	file    proc.Inode
}
