package recovery

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/crash"
)

// onceFS makes each request take effect once, though it may be served again after a crash.
//
// Most requests can simply be repeated, and pass straight through. Each of the others first records
// an intent: one word that says how things stand before it. A server that finds an intent compares
// that with the file, and so learns whether its predecessor made the system call. If it did, only
// the rest of the request is carried out. The journal removes the intent when it keeps the reply.
//
// Until a request is answered, the kernel keeps its directory or file locked. So nothing but a
// program in the source can have changed the file in between.
type onceFS struct {
	*passthrough.FS
	bucket    *statelog.Bucket
	leftovers *leftovers
}

var _ fuse.RawFileSystem = (*onceFS)(nil)

// intentOf returns what an earlier server has recorded for a request.
func (o *onceFS) intentOf(in *fuse.InHeader) (preState uint64, found bool) {
	record := o.bucket.Get(statelog.KindIntent, in.Unique)
	if record == nil || crash.Planted("ignore intents") {
		return 0, false
	}
	preState, _ = statelog.Cut[uint64](record)
	return preState, true
}

// recordIntent precedes a request that must not be carried out twice.
func (o *onceFS) recordIntent(in *fuse.InHeader, preState uint64) {
	o.bucket.Put(statelog.KindIntent, in.Unique, statelog.Bytes(&preState))
	crash.Point("intent recorded")
}

// A fingerprint tells a file from any other that has had its name. It is 0 for no file.
type fingerprint = uint64

func fingerprintOf(st *unix.Statx_t) fingerprint {
	const goldenRatio = 0x9e3779b97f4a7c15
	return (st.Ino*goldenRatio+uint64(source.Nanos(st.Btime)))<<1 | 1
}

// withFD runs work on a descriptor of a node. It does nothing if there is none, and the request itself
// then fails in the same way.
func (o *onceFS) withFD(node uint64, work func(fd int)) {
	n := o.Nodes.Get(node)
	if n == nil {
		return
	}
	fd, err := o.Nodes.Acquire(n)
	if err != nil {
		return
	}
	defer fd.Release()
	work(fd.Num)
}

// stat describes a name in a directory, or with an empty name the node itself.
func (o *onceFS) stat(node uint64, name string) (st unix.Statx_t, found bool) {
	o.withFD(node, func(fd int) {
		var err error
		st, err = source.StatAt(fd, name, unix.AT_EMPTY_PATH)
		found = err == nil
	})
	return st, found
}

func (o *onceFS) fingerprintAt(node uint64, name string) fingerprint {
	st, found := o.stat(node, name)
	if !found {
		return 0
	}
	return fingerprintOf(&st)
}

func (o *onceFS) isLocal(node uint64) bool {
	n := o.Nodes.Get(node)
	return n != nil && o.Source.IsLocal(n.Inode)
}
