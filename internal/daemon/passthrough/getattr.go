package passthrough

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/cache"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// attrOf returns a file's attributes as the mount shows them.
func (fs *FS) attrOf(n *inodes.Node, st *unix.Statx_t) fuse.Attr {
	return fuse.Attr{
		Ino: fs.Source.InodeNumber(source.InodeOf(st)), Size: st.Size, Blocks: st.Blocks, Blksize: st.Blksize,
		Atime: uint64(st.Atime.Sec), Mtime: uint64(st.Mtime.Sec), Ctime: uint64(st.Ctime.Sec),
		Atimensec: st.Atime.Nsec, Mtimensec: st.Mtime.Nsec, Ctimensec: st.Ctime.Nsec,
		Mode: uint32(st.Mode), Nlink: st.Nlink, Owner: fs.ownerOf(n, st),
		Rdev: uint32(unix.Mkdev(st.Rdev_major, st.Rdev_minor)),
	}
}

// replyWithAttributes tells the kernel a file's attributes, and records that it has them.
func (fs *FS) replyWithAttributes(f file, st *unix.Statx_t, ticket cache.Ticket, out *fuse.AttrOut) {
	f.Attrs.Record(st)
	out.Attr = fs.attrOf(f.Node, st)
	out.SetTimeout(fs.tell(f.Node, st, ticket))
}

// GetAttr implements fuse.RawFileSystem.
func (fs *FS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.withNode(&in.InHeader, func(f file) error {
		ticket := fs.Cache.Ticket()
		st, err := source.Stat(f.fd)
		if err != nil {
			return err
		}
		fs.Cache.BeforeAttributes(&in.InHeader, &st)
		fs.replyWithAttributes(f, &st, ticket, out)
		return nil
	})
}

// Statx implements fuse.RawFileSystem.
func (fs *FS) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	return fs.withNode(&in.InHeader, func(f file) error {
		syncFlags := int(in.SxFlags & (unix.AT_STATX_FORCE_SYNC | unix.AT_STATX_DONT_SYNC))
		ticket := fs.Cache.Ticket()
		st, err := source.StatAt(f.fd, "", unix.AT_EMPTY_PATH|syncFlags)
		if err != nil {
			return err
		}
		fs.Cache.BeforeAttributes(&in.InHeader, &st)
		f.Attrs.Record(&st)
		out.SetTimeout(fs.tell(f.Node, &st, ticket))
		st.Ino = fs.Source.InodeNumber(source.InodeOf(&st))
		owner := fs.ownerOf(f.Node, &st)
		st.Uid = owner.Uid
		st.Gid = owner.Gid
		out.FromStatx(&st)
		return nil
	})
}
