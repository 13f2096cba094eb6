package fusedev

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/sys/backing"
)

// The opcodes are from the kernel's fuse.h. go-fuse does not export its own.
const (
	OpLookup        = 1
	OpForget        = 2
	OpGetAttr       = 3
	OpSetAttr       = 4
	OpReadlink      = 5
	OpSymlink       = 6
	OpMknod         = 8
	OpMkdir         = 9
	OpLink          = 13
	OpOpen          = 14
	OpRead          = 15
	OpWrite         = 16
	OpStatFS        = 17
	OpRelease       = 18
	OpFsync         = 20
	OpGetXAttr      = 22
	OpListXAttr     = 23
	OpFlush         = 25
	OpInit          = 26
	OpOpenDir       = 27
	OpReadDir       = 28
	OpReleaseDir    = 29
	OpFsyncDir      = 30
	OpGetLk         = 31
	OpSetLk         = 32
	OpSetLkW        = 33
	OpCreate        = 35
	OpInterrupt     = 36
	OpIoctl         = 39
	OpBatchForget   = 42
	OpFallocate     = 43
	OpReadDirPlus   = 44
	OpLseek         = 46
	OpCopyFileRange = 47
	OpTmpfile       = 51
	OpStatx         = 52
)

// The sizes of the headers with which each request and each reply begins.
const (
	InHeaderSize  = int(unsafe.Sizeof(fuse.InHeader{}))
	OutHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))
)

// IsLock reports whether an opcode is that of a request to take, release or query a lock.
func IsLock(opcode uint32) bool { return opcode == OpGetLk || opcode == OpSetLk || opcode == OpSetLkW }

// IsForget reports whether an opcode is that of a FORGET, for which the kernel expects no reply.
func IsForget(opcode uint32) bool { return opcode == OpForget || opcode == OpBatchForget }

// HeaderOf returns the header of a request. It points into the request's own memory.
func HeaderOf(request []byte) *fuse.InHeader { return as[fuse.InHeader](request) }

// as reads the start of a message as one of go-fuse's structs, without a copy.
func as[T any](message []byte) *T { return (*T)(unsafe.Pointer(&message[0])) }

// errnoOf returns a status as a reply carries it.
func errnoOf(status fuse.Status) int32 {
	// The kernel would drop a reply with any other number, and the caller would wait for good.
	if status < 0 || status >= 512 {
		status = fuse.EIO
	}
	return -int32(status)
}

// trimIoctl shortens a reply to FS_IOC_GETVERSION, and returns any other reply as it is. The number
// of that ioctl promises a long, and go-fuse sends as much. But filesystems give an int, and
// callers make room for no more.
func trimIoctl(request, reply []byte) []byte {
	const size = OutHeaderSize + int(unsafe.Sizeof(fuse.IoctlOut{})) + 4
	isGetVersion := HeaderOf(request).Opcode == OpIoctl && as[fuse.IoctlIn](request).Cmd == backing.GetVersion
	if !isGetVersion || len(reply) <= size {
		return reply
	}
	as[fuse.OutHeader](reply).Length = uint32(size)
	return reply[:size]
}
