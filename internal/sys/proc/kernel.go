package proc

import (
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

var linuxRelease = sync.OnceValues(func() (major, minor int) {
	var name unix.Utsname
	_ = unix.Uname(&name)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor) // a release that cannot be read counts as old
	return major, minor
})

// LinuxAtLeast reports whether the running kernel is of that release or a later one.
func LinuxAtLeast(major, minor int) bool {
	hasMajor, hasMinor := linuxRelease()
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}
