package fusedev

import (
	"encoding/binary"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/statelog"
)

// Holdings keeps in a ledger the nodes and handles that the kernel holds.
type Holdings interface {
	// Count adds to the kernel's lookups of a node, or takes from them.
	Count(tx statelog.Tx, node uint64, lookups int64)
	// Opened says that the kernel has a handle.
	Opened(tx statelog.Tx, handle uint64)
	// Save writes whatever else has changed.
	Save(tx statelog.Tx)
}

const (
	inHeaderSize  = int(unsafe.Sizeof(fuse.InHeader{}))
	outHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))
	entrySize     = int(unsafe.Sizeof(fuse.EntryOut{}))
)

func headerOf(request []byte) *fuse.InHeader { return (*fuse.InHeader)(unsafe.Pointer(&request[0])) }

func word(bytes []byte) uint64 { return binary.NativeEndian.Uint64(bytes) }

// account tells holdings what the kernel gains or gives up by a request and its
// reply, and reports whether that is anything: such a request cannot be served twice.
func account(tx statelog.Tx, holdings Holdings, request, reply []byte) bool {
	in := headerOf(request)
	body := request[inHeaderSize:]
	switch in.Opcode {
	case opForget:
		holdings.Count(tx, in.NodeId, -int64(word(body)))
		return true
	case opBatchForget:
		for body = body[8:]; len(body) >= 16; body = body[16:] {
			holdings.Count(tx, word(body), -int64(word(body[8:])))
		}
		return true
	}
	if len(reply) <= outHeaderSize {
		return false
	}
	switch out := reply[outHeaderSize:]; in.Opcode {
	case opLookup, opMknod, opMkdir, opSymlink, opLink:
		holdings.Count(tx, word(out), 1)
	case opCreate, opTmpfile:
		holdings.Count(tx, word(out), 1)
		holdings.Opened(tx, word(out[entrySize:]))
	case opOpen, opOpenDir:
		holdings.Opened(tx, word(out))
	case opReadDirPlus:
		const direntSize, nameSizeAt = 24, 16
		for len(out) >= entrySize+direntSize {
			holdings.Count(tx, word(out), 1)
			nameSize := int(binary.NativeEndian.Uint32(out[entrySize+nameSizeAt:]))
			out = out[entrySize+direntSize+(nameSize+7)&^7:]
		}
	default:
		return false
	}
	return true
}
