package keeper

import (
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/rawfork"
)

// The signals that a descriptor holder waits for.
const (
	serverDied   = unix.Signal(40)
	runSame      = unix.Signal(41) // start the last binary that has served
	runInstalled = unix.Signal(42)
)

// An fdHolder is everything that the descriptor holder needs. That process is a fork without a Go
// runtime, and cannot allocate; see package rawfork.
type fdHolder struct {
	keeper, server             int32
	name, root, fds, installed *byte
	argv, env                  []*byte
	awaited, none              uint64 // sets of signals
	signal                     struct {
		number, _, code, _, sender int32
		_                          [108]byte
	}
	report  header
	status  int32
	limit   unix.Rlimit
	entries [entriesSize]byte
	empty   byte
}

const entriesSize = 8192

func newFDHolder(keeper int, installed string) *fdHolder {
	s := &fdHolder{keeper: int32(keeper), server: int32(os.Getpid()), awaited: 1<<(serverDied-1) | 1<<(runSame-1) | 1<<(runInstalled-1)}
	s.name, _ = unix.BytePtrFromString(proc.FDHolderName)
	s.root, _ = unix.BytePtrFromString("/")
	s.fds, _ = unix.BytePtrFromString("/proc/self/fd")
	s.installed, _ = unix.BytePtrFromString(installed)
	s.argv, _ = syscall.SlicePtrFromStrings(os.Args)
	s.env, _ = syscall.SlicePtrFromStrings(os.Environ())
	return s
}

// maintain forks the descriptor holder, and another whenever that is killed. It sends the first result on forked.
func (s *fdHolder) maintain(forked chan<- error) {
	runtime.LockOSThread() // the end of this thread is how the descriptor holder learns of the server's
	pid, err := rawfork.Fork(unix.CLONE_FILES, runFDHolder, s)
	forked <- err
	for {
		if err != nil {
			time.Sleep(time.Second)
		} else if _, err := unix.Wait4(pid, nil, 0, nil); err == unix.EINTR {
			continue
		}
		pid, err = rawfork.Fork(unix.CLONE_FILES, runFDHolder, s)
	}
}

// runFDHolder is the life of a descriptor holder. It sleeps until a signal says that its server has
// died, or that the keeper wants another.
//
//go:nosplit
//go:norace
//go:nocheckptr
func runFDHolder(s *fdHolder) {
	rawfork.Call(unix.SYS_PRCTL, unix.PR_SET_NAME, uintptr(unsafe.Pointer(s.name)), 0, 0, 0)
	rawfork.Call(unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, uintptr(serverDied), 0, 0, 0)
	rawfork.Call(unix.SYS_CHDIR, uintptr(unsafe.Pointer(s.root)), 0, 0, 0, 0)
	s.send(holderStarted, s.server, rawfork.Call(unix.SYS_GETPID, 0, 0, 0, 0, 0))
	for {
		signal := rawfork.Call(unix.SYS_RT_SIGTIMEDWAIT, uintptr(unsafe.Pointer(&s.awaited)), uintptr(unsafe.Pointer(&s.signal)), 0, 8, 0)
		if signal == int(serverDied) {
			// The keeper gets no SIGCHLD while a thread of the server waits for its own mount.
			s.send(died, s.server, 0)
		} else if signal > 0 && s.signal.sender == s.keeper {
			s.forkServer()
		}
	}
}

// forkServer forks twice, so that the server becomes the keeper's child.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (s *fdHolder) forkServer() {
	between := rawfork.Clone(unix.CLONE_FILES)
	if between == 0 {
		server := rawfork.Clone(0)
		if server == 0 {
			s.execute()
		}
		rawfork.Exit(uintptr(max(-server, 0)))
	}
	if between < 0 {
		s.send(died, 0, -between)
		return
	}
	rawfork.Call(unix.SYS_WAIT4, uintptr(between), uintptr(unsafe.Pointer(&s.status)), 0, 0, 0)
	if s.status != 0 {
		s.send(died, 0, int(s.status>>8))
	}
}

// execute runs in the new server's process, before its exec. It lifts the limit on descriptors that
// the last server had set, so that this one has room to start.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (s *fdHolder) execute() {
	self := int32(rawfork.Call(unix.SYS_GETPID, 0, 0, 0, 0, 0))
	s.send(forked, self, 0)
	rawfork.Call(unix.SYS_PRLIMIT64, 0, unix.RLIMIT_NOFILE, 0, uintptr(unsafe.Pointer(&s.limit)), 0)
	s.limit.Cur = s.limit.Max
	rawfork.Call(unix.SYS_PRLIMIT64, 0, unix.RLIMIT_NOFILE, uintptr(unsafe.Pointer(&s.limit)), 0, 0)
	result := s.clearCloseOnExec()
	if result == 0 {
		rawfork.Call(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&s.none)), 0, 8, 0)
		path := &s.empty
		if s.signal.number == int32(runInstalled) {
			path = s.installed
		}
		argv := unsafe.Pointer(unsafe.SliceData(s.argv))
		env := unsafe.Pointer(unsafe.SliceData(s.env))
		result = rawfork.Call(unix.SYS_EXECVEAT, programFD, uintptr(unsafe.Pointer(path)), uintptr(argv), uintptr(env), unix.AT_EMPTY_PATH)
	}
	s.send(died, self, -result)
	rawfork.Exit(1)
}

// clearCloseOnExec lets every descriptor survive an exec. It returns 0, or minus an errno.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (s *fdHolder) clearCloseOnExec() int {
	dir := rawfork.Call(unix.SYS_OPENAT, rawfork.Here, uintptr(unsafe.Pointer(s.fds)), unix.O_RDONLY, 0, 0)
	if dir < 0 {
		return dir
	}
	for {
		size := rawfork.Call(unix.SYS_GETDENTS64, uintptr(dir), uintptr(unsafe.Pointer(&s.entries)), entriesSize, 0, 0)
		if size <= 0 {
			return size
		}
		for at := 0; at < size; {
			entry := (*unix.Dirent)(unsafe.Add(unsafe.Pointer(&s.entries), at))
			fd := uintptr(0)
			for i := 0; i < 10 && entry.Name[i] >= '0'; i++ {
				fd = 10*fd + uintptr(entry.Name[i]-'0')
			}
			rawfork.Call(unix.SYS_FCNTL, fd, unix.F_SETFD, 0, 0, 0)
			at += int(entry.Reclen)
		}
	}
}

// send writes a message to the keeper.
//
//go:nosplit
//go:norace
//go:nocheckptr
func (s *fdHolder) send(what kind, server int32, value int) {
	s.report = header{what, server, int32(value)}
	rawfork.Call(unix.SYS_WRITE, linkFD, uintptr(unsafe.Pointer(&s.report)), unsafe.Sizeof(s.report), 0, 0)
}
