package main

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A place is a directory to work in. A mount shows a source of its own.
type place struct {
	name, dir, source string
	pid               int
}

type places struct {
	copyingLoopback                              place
	native, rlfs, loopback, bare, bindfs         place
	sleepy, copying, fair, mandatory, unmirrored place
	kept, embedded, slow, slowBindfs             place
}

var (
	root    string
	mounted []place
	serial  int
)

// file returns a new name in the place, and the same file's name in the source.
func (p place) file() (path, inSource string) {
	serial++
	return filepath.Join(p.dir, strconv.Itoa(serial)), filepath.Join(p.source, strconv.Itoa(serial))
}

func (p place) path() string { path, _ := p.file(); return path }

func command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	return cmd
}

func mount(name, program string, args ...string) place {
	return mountFrom(root, name, program, args...)
}

// mountFrom makes the source in that directory.
func mountFrom(parent, name, program string, args ...string) place {
	source, err := os.MkdirTemp(parent, "")
	check(err)
	p := place{name: name, dir: fmt.Sprint(root, "/mnt", len(mounted), "/dir"), source: source + "/src"}
	check(os.MkdirAll(p.dir, 0o755))
	check(os.Mkdir(p.source, 0o755))
	cmd := command(program, append(args, p.source, p.dir)...)
	check(cmd.Start())
	p.pid = cmd.Process.Pid
	mounted = append(mounted, p)
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		if ok, _ := mountinfo.Mounted(p.dir); ok {
			return p
		}
		if time.Now().After(deadline) {
			log.Panicf("%s did not mount", name)
		}
	}
}

func (p place) end() {
	_ = unix.Kill(p.pid, unix.SIGKILL) // it is never reaped, so the pid stays its own
	_ = unix.Unmount(p.dir, unix.MNT_DETACH)
}

func endMounts() {
	for _, p := range mounted {
		p.end()
	}
	_ = os.RemoveAll(root)
	tables, _ := filepath.Glob("/dev/shm/" + os.Getenv("RL_SHM_PREFIX") + "[_.]*")
	for _, table := range tables {
		_ = os.Remove(table)
	}
}

var (
	rlfsArgs   = []string{"mount", "--foreground", "--log-level=error"}
	bindfsArgs = []string{"-f", "--multithreaded", "--enable-lock-forwarding"}
)

func mountRlfs(name string, flags ...string) place {
	return mount(name, *rlfs, slices.Concat(rlfsArgs, flags)...)
}

func mountAll() *places {
	var err error
	root, err = os.MkdirTemp("", "rlfs-bench")
	check(err)
	cleanup(endMounts)
	// At the same depth as the others, since a path costs by its length.
	native := root + "/native/dir"
	check(os.MkdirAll(native, 0o755))
	far := mount("slow", os.Args[0], "slow").dir
	return &places{
		kept:            mountRlfs(""), // its source is as little used as the next one's
		embedded:        mount("no keeper", os.Args[0], "embedded"),
		slow:            mountFrom(far, "", *rlfs, rlfsArgs...),
		slowBindfs:      mountFrom(far, "bindfs", "bindfs", bindfsArgs...),
		native:          place{name: "kernel", dir: native, source: native},
		rlfs:            mountRlfs("default mount"),
		loopback:        mount("stock loopback", os.Args[0], "loopback"),
		copyingLoopback: mount("stock loopback, likewise", os.Args[0], "copying"),
		bare:            mount("go-fuse, no table", os.Args[0], "bare"),
		bindfs:          mount("bindfs", "bindfs", bindfsArgs...),
		sleepy:          mountRlfs("`--poll 0`", "--poll=0"),
		copying:         mountRlfs("`--passthrough off`", "--passthrough=off"),
		fair:            mountRlfs("`--fair`", "--fair"),
		mandatory:       mountRlfs("`--mandatory`", "--mandatory"),
		unmirrored:      mountRlfs("`--mirror off`", "--mirror=off"),
	}
}

// noTable grants every lock without looking, which leaves the cost of FUSE alone.
type noTable struct{ fuse.RawFileSystem }

func (noTable) SetLk(<-chan struct{}, *fuse.LkIn) fuse.Status  { return fuse.OK }
func (noTable) SetLkw(<-chan struct{}, *fuse.LkIn) fuse.Status { return fuse.OK }

var loopbacks = map[string]func(fuse.RawFileSystem) fuse.RawFileSystem{
	"loopback": func(raw fuse.RawFileSystem) fuse.RawFileSystem { return raw },
	"copying":  func(raw fuse.RawFileSystem) fuse.RawFileSystem { return raw },
	"bare":     func(raw fuse.RawFileSystem) fuse.RawFileSystem { return noTable{raw} },
	"slow": func(raw fuse.RawFileSystem) fuse.RawFileSystem {
		runtime.GOMAXPROCS(64) // its sleeping threads must keep no request waiting
		return slow{raw}
	},
}

// serveLoopback has the timeouts of go-fuse's own example, and forwards locks.
func serveLoopback(source, dir, role string) {
	node, err := gofs.NewLoopbackRoot(source)
	check(err)
	second := time.Second
	raw := gofs.NewNodeFS(node, &gofs.Options{AttrTimeout: &second, EntryTimeout: &second})
	options := &fuse.MountOptions{EnableLocks: true, DirectMountStrict: true, MaxBackground: 12}
	if role == "copying" {
		options.DisabledCapabilities = fuse.CAP_PASSTHROUGH
	}
	server, err := fuse.NewServer(loopbacks[role](raw), dir, options)
	check(err)
	server.Serve()
}
