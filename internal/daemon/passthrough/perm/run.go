package perm

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/sys/creds"
)

// Run runs an operation that the kernel has allowed. If the kernel's check can be trusted, op runs
// with the usual rights, which may be nil for the daemon's own. Otherwise it runs with the caller's,
// or else Run fails with ESTALE so that the kernel checks again.
func (c *Checker) Run(in *fuse.InHeader, staleness Staleness, usual *creds.Rights, op func() error) error {
	isRetry := c.Retries.end(in.Pid)
	switch {
	case staleness == Current && !c.SourceJudgesByIDs(), selfclient.Is(in.Pid):
		return usual.Do(op)
	case staleness >= PathChanged && !isRetry:
		return c.Retries.Begin(in.Pid)
	case c.isDaemonsOwnUser(in):
		return op()
	}

	caller := creds.Of(&in.Caller)
	if c.Source.Privileged && caller.Seen {
		err := caller.Do(op)
		refused := err == unix.EACCES || err == unix.EPERM
		// A caller in a user namespace of its own may have a capability there, which only the
		// kernel can weigh. So its refusal here is not final.
		if caller.Known || !refused {
			return err
		}
	}

	// The caller's rights cannot be taken on, so only a check that is known to be new will do.
	if staleness == Current || staleness == RecentlyChanged && isRetry {
		return usual.Do(op)
	}
	return c.Retries.Begin(in.Pid)
}

// RunAsCaller runs an operation that the kernel does not check with the caller's own rights. It
// fails with EPERM if those cannot be taken on.
func (c *Checker) RunAsCaller(in *fuse.InHeader, op func() error) error {
	if c.isDaemonsOwnUser(in) {
		return op()
	}
	caller := creds.Of(&in.Caller)
	if !c.Source.Privileged || !caller.Seen {
		return unix.EPERM
	}
	return caller.Do(op)
}

// isDaemonsOwnUser reports whether an ordinary user's daemon has that user's own request before it.
func (c *Checker) isDaemonsOwnUser(in *fuse.InHeader) bool {
	return !c.Source.Privileged && int(in.Uid) == unix.Geteuid()
}

// SourceJudgesByIDs reports whether a root daemon's source goes by a request's user and groups
// alone. NFS and FUSE carry no capabilities, and a server may take root for nobody. There every
// request runs with its caller's own rights.
func (c *Checker) SourceJudgesByIDs() bool { return c.Source.Privileged && c.Source.IsNetwork() }

var daemonGID = uint32(unix.Getegid())

// UserRights returns the usual rights for making a file. The user owns what is made, and is held to
// quotas and reserved blocks. But the user is not checked a second time, since a request does not
// carry its caller's other groups. The result is nil where the daemon's own rights have to do.
func (c *Checker) UserRights(uid, gid uint32) *creds.Rights {
	isDaemon := uid == 0 && gid == daemonGID
	if !c.Source.Privileged || isDaemon || !creds.IsMapped(uid, gid) {
		return nil
	}
	if uid == 0 {
		return &creds.Rights{GID: gid, Caps: creds.All}
	}
	return &creds.Rights{UID: uid, GID: gid, Caps: creds.All.Without(unix.CAP_SYS_RESOURCE)}
}

// OwnerRights returns the usual rights for what only a file's owner may do. With them the operation
// fails if the owner is no longer the one that the kernel checked, however late that changed.
func (c *Checker) OwnerRights(n *inodes.Node) *creds.Rights {
	rights := c.UserRights(n.Attrs.Rights().UID, daemonGID)
	if rights != nil {
		rights.Caps = rights.Caps.Without(unix.CAP_FOWNER, unix.CAP_CHOWN)
	}
	return rights
}

// WriterRights returns the rights with which data is written. They go by the file and not by the
// caller, since passthrough has one set for all writers. Only a file that none but root may write
// is exempt from quotas and reserved blocks.
func (c *Checker) WriterRights(n *inodes.Node) *creds.Rights {
	const nobody = 65534
	file := n.Attrs.Rights()
	if file.UID == 0 && file.Mode&(unix.S_IWGRP|unix.S_IWOTH) != 0 {
		return c.UserRights(nobody, daemonGID)
	}
	return c.UserRights(file.UID, daemonGID)
}
