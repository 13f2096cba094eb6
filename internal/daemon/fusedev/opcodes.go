package fusedev

// From the kernel's fuse.h.
const (
	opLookup        = 1
	opForget        = 2
	opGetAttr       = 3
	opSetAttr       = 4
	opReadlink      = 5
	opSymlink       = 6
	opMknod         = 8
	opMkdir         = 9
	opLink          = 13
	opOpen          = 14
	opRead          = 15
	opWrite         = 16
	opStatFS        = 17
	opRelease       = 18
	opFsync         = 20
	opGetXAttr      = 22
	opListXAttr     = 23
	opFlush         = 25
	opInit          = 26
	opOpenDir       = 27
	opReadDir       = 28
	opReleaseDir    = 29
	opFsyncDir      = 30
	opGetLk         = 31
	opSetLk         = 32
	opSetLkW        = 33
	opCreate        = 35
	opInterrupt     = 36
	opIoctl         = 39
	opBatchForget   = 42
	opFallocate     = 43
	opReadDirPlus   = 44
	opLseek         = 46
	opCopyFileRange = 47
	opTmpfile       = 51
	opStatx         = 52
)

func locks(opcode uint32) bool { return opcode == opGetLk || opcode == opSetLk || opcode == opSetLkW }

func forgets(opcode uint32) bool { return opcode == opForget || opcode == opBatchForget }
