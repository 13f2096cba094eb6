package mirror

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts/ioctl"
	"github.com/rlfs/rlfs/internal/table"
)

// ErrCannotWait says that a request has no place in the kernel's queue, and has to ask again and again.
var ErrCannotWait = errors.New("no thread can wait in the kernel for this lock")

// waitingThreads bounds the threads that wait in the kernel.
var waitingThreads = make(chan struct{}, 128)

// Wait is Set, but waits in the kernel's queue until ctx ends. If that ends a wait for a flock, FD
// is left useless.
func (k Kernel) Wait(ctx context.Context, typ table.Type, at table.Range) error {
	if !k.Source.CanWait(typ, k.Flock) {
		return ErrCannotWait
	}
	select {
	case waitingThreads <- struct{}{}:
		defer func() { <-waitingThreads }()
	default:
		return ErrCannotWait
	}

	switch {
	case k.Source.Mounted:
		return k.waitThroughMount(ctx, at)
	case k.Flock:
		return k.waitForFlock(ctx, typ)
	}
	return k.waitForRange(ctx, typ, at)
}

// waitThroughMount repeats ioctl.WaitRange, each of which waits only for a moment, since an ioctl
// on a mount cannot be interrupted.
func (k Kernel) waitThroughMount(ctx context.Context, at table.Range) error {
	for ctx.Err() == nil {
		err := ioctl.Send(k.FD, ioctl.Backing, backingRequest(ioctl.WaitRange, table.Write, at))
		if err != unix.EAGAIN {
			return err
		}
	}
	return context.Cause(ctx)
}

func (k Kernel) waitForRange(ctx context.Context, typ table.Type, at table.Range) error {
	request := flockOf(typ, at)
	wait := func() error { return unix.FcntlFlock(uintptr(k.FD), unix.F_OFD_SETLKW, request) }
	// The kernel reads the request anew at each restart, and refuses a negative start.
	failRestart := func() { atomic.StoreInt64(&request.Start, -1) }
	return interruptibly(ctx, wait, failRestart)
}

func (k Kernel) waitForFlock(ctx context.Context, typ table.Type) error {
	useless, err := unix.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(useless)
	wait := func() error { return unix.Flock(k.FD, flockOperations[typ]) }
	failRestart := func() { _ = unix.Dup3(useless, k.FD, unix.O_CLOEXEC) } // it cannot fail, with both open
	err = interruptibly(ctx, wait, failRestart)
	return cmp.Or(context.Cause(ctx), err) // a lock that came just then has gone with its descriptor
}

// interruptibly makes a blocking system call that ends when ctx does. Go's signal handlers have the kernel
// restart such a call, so a signal alone would not end it: failRestart first has to make the restarted call fail.
func interruptibly(ctx context.Context, call func() error, failRestart func()) (err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := unix.Gettid()
	signalled := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(signalled)
		failRestart()
		_ = unix.Tgkill(unix.Getpid(), thread, unix.SIGURG) // the runtime takes this one for its own
	})
	for err = unix.EINTR; err == unix.EINTR; {
		err = call()
	}
	if stop() {
		return err
	}
	<-signalled
	if err != nil {
		return context.Cause(ctx)
	}
	return nil
}
