package recovery

import (
	"encoding/binary"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/statelog"
)

// The kernel holds references to the daemon's nodes and handles. It gains them by replies, and gives
// those to nodes up by FORGET. They are read here from the messages themselves, so that the log has
// them exactly when the kernel is certain to.

const (
	entrySize = int(unsafe.Sizeof(fuse.EntryOut{}))
	// A struct fuse_dirent has this size before its name, and the name's length at that offset.
	direntSize, direntNameLength = 24, 16
)

// firstWord returns the node ID of an EntryOut, the handle of an OpenOut, or the count of a ForgetIn.
func firstWord(message []byte) uint64 { return binary.NativeEndian.Uint64(message) }

// recordReferences records what the kernel gains or gives up by a request and its reply. It reports
// whether that is anything: such a request must not be served twice.
func (v *Volume) recordReferences(tx statelog.Tx, request, reply []byte) bool {
	in := fusedev.HeaderOf(request)
	if fusedev.IsForget(in.Opcode) {
		v.recordForget(tx, in, request[fusedev.InHeaderSize:])
		return true
	}
	if len(reply) <= fusedev.OutHeaderSize {
		return false // it is an error
	}

	out := reply[fusedev.OutHeaderSize:]
	switch in.Opcode {
	case fusedev.OpLookup, fusedev.OpMknod, fusedev.OpMkdir, fusedev.OpSymlink, fusedev.OpLink:
		v.nodes.addLookups(tx, firstWord(out), 1)
	case fusedev.OpCreate, fusedev.OpTmpfile:
		v.nodes.addLookups(tx, firstWord(out), 1)
		v.handles.add(tx, firstWord(out[entrySize:]))
	case fusedev.OpOpen, fusedev.OpOpenDir:
		v.handles.add(tx, firstWord(out))
	case fusedev.OpReadDirPlus:
		// Each entry is an EntryOut, a dirent, and a name that is padded to 8 bytes.
		for len(out) >= entrySize+direntSize {
			v.nodes.addLookups(tx, firstWord(out), 1)
			nameLength := int(binary.NativeEndian.Uint32(out[entrySize+direntNameLength:]))
			out = out[entrySize+direntSize+(nameLength+7)&^7:]
		}
	default:
		return false
	}
	return true
}

func (v *Volume) recordForget(tx statelog.Tx, in *fuse.InHeader, body []byte) {
	if in.Opcode == fusedev.OpForget {
		v.nodes.addLookups(tx, in.NodeId, -int64(firstWord(body)))
		return
	}
	// A batch has a count, and then a node and a number of lookups for each.
	for pairs := body[8:]; len(pairs) >= 16; pairs = pairs[16:] {
		v.nodes.addLookups(tx, firstWord(pairs), -int64(firstWord(pairs[8:])))
	}
}
