package rllock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// Holder is another owner's lock, as it was at one moment.
type Holder struct {
	Start, Length int64 // a length of 0 runs to infinity
	Exclusive     bool  // it is a write lock
	// PID is the taker's. It is 0 if that cannot be told, as for a process of
	// another pid namespace or host, or for a kernel lock that a description owns.
	PID     int
	Command string // the taker's name, if known
}

// String describes the lock and its taker, with the command quoted.
func (h Holder) String() string {
	who := "an unknown process"
	kind := table.Read
	if h.PID != 0 {
		who = fmt.Sprint("process ", h.PID)
	}
	if h.Command != "" {
		who += fmt.Sprintf(" (%q)", h.Command)
	}
	if h.Exclusive {
		kind = table.Write
	}
	return fmt.Sprintf("%s holds a %s lock on %d+%d", who, kind, h.Start, h.Length)
}

// Blocker returns the lowest lock that would keep [File.Lock] from the range, or nil.
func (f *File) Blocker(start, length int64) (*Holder, error) {
	holder, err := f.holder(context.Background(), table.Write, start, length)
	return holder, f.pathError("query", err)
}

// RBlocker is Blocker for [File.RLock].
func (f *File) RBlocker(start, length int64) (*Holder, error) {
	holder, err := f.holder(context.Background(), table.Read, start, length)
	return holder, f.pathError("query", err)
}

func (f *File) holder(ctx context.Context, typ table.Type, start, length int64) (*Holder, error) {
	if f.isClosed() {
		return nil, os.ErrClosed
	}
	lock, err := f.blocker(ctx, typ, start, length)
	return holderOf(lock), err
}

// holderOf describes a lock, unless that is nil.
func holderOf(lock *table.Lock) *Holder {
	if lock == nil {
		return nil
	}
	h := &Holder{Start: lock.Start, Length: lock.Len(), Exclusive: lock.Type == table.Write, PID: max(lock.PID, 0), Command: lock.Command}
	if h.Command == "" && h.PID != 0 {
		h.Command = proc.Command(proc.PIDInProc(h.PID))
	}
	return h
}

// WaitError is inside the error of a wait that its context has ended.
// Under errors.Is it matches the context's error, and its cause.
type WaitError struct {
	// Holder is nil if the range had just become free, the wait was in a fair queue, or the holder could not be found out.
	Holder *Holder

	cause, err error
}

func (e *WaitError) Error() string {
	if e.Holder == nil {
		return fmt.Sprint(e.cause)
	}
	return fmt.Sprintf("%v: %v", e.cause, e.Holder)
}

// Unwrap returns the context's cause and error.
func (e *WaitError) Unwrap() []error { return []error{e.cause, e.err} }

// Timeout reports whether the context's deadline has passed.
func (e *WaitError) Timeout() bool { return errors.Is(e.err, context.DeadlineExceeded) }

// wait is set, with the error of a context that has ended explained.
func (f *File) wait(ctx context.Context, typ table.Type, start, length int64) error {
	err := f.set(ctx, typ, start, length, true)
	if err == nil {
		return nil
	}
	return f.pathError("lock", explainWait(ctx, err, func(briefly context.Context) (*table.Lock, error) {
		if f.joined.Load() == nil {
			return nil, nil
		}
		return f.blocker(briefly, typ, start, length)
	}))
}

// explainWait turns the error of a wait that its context has ended into a WaitError, with the lock
// that blocker finds. It returns any other error as it is.
func explainWait(ctx context.Context, err error, blocker func(context.Context) (*table.Lock, error)) error {
	if ctx == nil || ctx.Err() == nil || !errors.Is(err, context.Cause(ctx)) {
		return err
	}
	// What held the wait up may be a stopped process that has the table itself.
	briefly, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
	defer cancel()
	lock, _ := blocker(briefly) // the error is complete without a holder
	return &WaitError{Holder: holderOf(lock), cause: context.Cause(ctx), err: ctx.Err()}
}
