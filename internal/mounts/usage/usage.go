// Package usage finds the processes that use a filesystem or a directory, in any mount namespace.
//
// A process uses a file that it has open or mapped, and its working and root directories.
// Nothing here asks the filesystem itself, so a dead or stopped mount cannot hang a search.
// An ordinary user sees only that user's own processes.
package usage

import (
	"bytes"
	"fmt"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// User is a process that uses something.
type User struct {
	PID int
	// Elsewhere says that it is in another mount namespace than this process.
	Elsewhere bool
}

// String returns the process's name and pid.
func (u User) String() string { return fmt.Sprintf("%s (pid %d)", proc.Command(u.PID), u.PID) }

// List names at most so many users.
func List[T any](users []T, most int) string {
	var names []string
	for _, user := range users[:min(len(users), most)] {
		names = append(names, fmt.Sprint(user))
	}
	if len(users) > most {
		names = append(names, fmt.Sprintf("and %d more", len(users)-most))
	}
	return strings.Join(names, ", ")
}

// A reference is one file that a process uses.
type reference struct {
	link    string // in /proc, or "" for a mapping
	path    string // as the process's mount namespace has it
	dev     uint64
	mountID int // 0 for a mapping
	mode    uint16
}

// references yields those of a process.
func references(pid int) iter.Seq[reference] {
	return func(yield func(reference) bool) {
		dir := "/proc/" + strconv.Itoa(pid)
		links := []string{dir + "/cwd", dir + "/root"}
		for _, fd := range proc.Numbers(dir + "/fd") {
			links = append(links, dir+"/fd/"+strconv.Itoa(fd))
		}
		for _, link := range links {
			if ref, ok := followLink(link); ok && !yield(ref) {
				return
			}
		}
		for line := range strings.Lines(string(proc.Read(pid, "maps"))) {
			if ref, ok := parseMapping(line); ok && !yield(ref) {
				return
			}
		}
	}
}

func followLink(link string) (reference, bool) {
	var st unix.Statx_t
	// With no field asked for, FUSE answers even a user who may not enter the mount.
	if unix.Statx(unix.AT_FDCWD, link, unix.AT_STATX_DONT_SYNC, 0, &st) != nil {
		return reference{}, false
	}
	path, _ := os.Readlink(link)
	return reference{link, path, unix.Mkdev(st.Dev_major, st.Dev_minor), int(st.Mnt_id), st.Mode}, true
}

// parseMapping reads a line such as "7f00-7f01 rw-s 00000000 fe:00 1234    /srv/data/db-shm".
func parseMapping(line string) (reference, bool) {
	const device, name = 3, 5
	fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", name+1)
	var major, minor uint32
	if len(fields) <= name {
		return reference{}, false
	}
	if _, err := fmt.Sscanf(fields[device], "%x:%x", &major, &minor); err != nil || major == 0 && minor == 0 {
		return reference{}, false
	}
	return reference{path: strings.TrimLeft(fields[name], " "), dev: unix.Mkdev(major, minor)}, true
}

// A process is a running one, with its view of the mounts.
type process struct {
	User
	namespace proc.Inode
	mounts    func() []*mountinfo.Info
}

// processes yields every process whose mount namespace can be seen.
func processes() iter.Seq[process] {
	return func(yield func(process) bool) {
		type view struct{ namespace, root proc.Inode }
		tables := map[view]func() []*mountinfo.Info{}
		own, _ := proc.InodeAt("/proc/self/ns/mnt")
		for _, pid := range proc.Numbers("/proc") {
			namespace, seen := proc.InodeAt(fmt.Sprintf("/proc/%d/ns/mnt", pid))
			if !seen {
				continue
			}
			root, _ := proc.InodeAt(fmt.Sprintf("/proc/%d/root", pid))
			key := view{namespace, root}
			if tables[key] == nil {
				tables[key] = sync.OnceValue(func() []*mountinfo.Info {
					mounts, _ := mountinfo.GetMountsFromReader(bytes.NewReader(proc.Read(pid, "mountinfo")), nil)
					return mounts
				})
			}
			if !yield(process{User{pid, namespace != own}, namespace, tables[key]}) {
				return
			}
		}
	}
}

// OfDevices returns the processes that use any of some filesystems.
func OfDevices(devs []uint64) (users []User) {
	for p := range processes() {
		for ref := range references(p.PID) {
			if slices.Contains(devs, ref.dev) {
				users = append(users, p.User)
				break
			}
		}
	}
	return users
}

// Copy is a mount that another mount namespace has of some filesystem.
type Copy struct {
	// User is the first process of that namespace.
	User
	Dir string
}

// CopiesOf returns the mounts that other namespaces have of a filesystem.
func CopiesOf(dev uint64) (copies []Copy) {
	seen := map[proc.Inode]bool{}
	for p := range processes() {
		if !p.Elsewhere || seen[p.namespace] {
			continue
		}
		seen[p.namespace] = true
		for _, m := range p.mounts() {
			if mounts.DevOf(m) == dev {
				copies = append(copies, Copy{p.User, m.Mountpoint})
			}
		}
	}
	return copies
}
