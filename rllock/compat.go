package rllock

import (
	"os/exec"

	"github.com/rlfs/rlfs/internal/locate/recheck"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/shm"
)

// This file keeps working what was released and is no longer wanted.

// Bequeath is [ForkKeepAlive].
//
// Deprecated: use that.
func (f *File) Bequeath(_ table.MountID, cmd *exec.Cmd) error { return ForkKeepAlive(cmd, f) }

// Lend runs start. If f locks through a mount, the programs that it starts keep f's locks alive.
//
// Deprecated: use [ForkKeepAlive].
func (f *File) Lend(_ table.MountID, start func() error) error {
	m := f.joined.Load()
	if m == nil || m.viaMount == nil {
		return start()
	}
	return m.viaMount.whileInheritable(start)
}

// publicCause gives a refusal the type that package shm has for it, which programs can name in errors.As.
func publicCause(err error) error {
	if deadlock, is := err.(*table.Deadlock); is { //nolint:errorlint // package table does not wrap it
		return (*shm.Deadlock)(deadlock)
	}
	l := recheck.Blocker(err)
	if l == nil {
		return err
	}
	who := shm.Identity{PID: l.PID, UID: l.UID, Handle: l.Handle, Mount: l.Mount, Group: l.LockOwner, Family: l.DescriptionID}
	return &shm.Conflict{Blocker: shm.Lock{
		Range: shm.Range(l.Range), Type: shm.Type(l.Type), Identity: who, Owner: l.Owner,
		Command: l.Command, Since: l.Since, Exited: l.Exited, Classic: l.Classic, Closing: l.Closing,
	}}
}
