package registry

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Key names a table.
type Key struct {
	Prefix   string
	Dev, Ino uint64
}

// String returns the name of the table in /dev/shm.
func (k Key) String() string {
	return k.Prefix + "_" + strconv.FormatUint(k.Dev, 10) + "_" + strconv.FormatUint(k.Ino, 10)
}

// ParseKey undoes String.
func ParseKey(name string) (Key, bool) {
	parts := strings.Split(name, "_")
	if len(parts) < 3 {
		return Key{}, false
	}
	key := Key{Prefix: strings.Join(parts[:len(parts)-2], "_")}
	key.Dev, _ = strconv.ParseUint(parts[len(parts)-2], 10, 64)
	key.Ino, _ = strconv.ParseUint(parts[len(parts)-1], 10, 64)
	return key, key.String() == name && CheckPrefix(key.Prefix) == nil
}

const maxPrefix = 64

// CheckPrefix fails, with unix.EINVAL, for a prefix that cannot begin a name.
func CheckPrefix(prefix string) error {
	odd := strings.ContainsFunc(prefix, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '.' && r != '_' && r != '-'
	})
	if odd || prefix == "" || len(prefix) > maxPrefix || prefix[0] == '.' {
		return fmt.Errorf("RL_SHM_PREFIX %q: use up to 64 letters, digits, '_', '-' and '.', and no '.' first: %w", prefix, unix.EINVAL)
	}
	return nil
}

// A file's table has its first name, unless another user's leftover has that.
var nameSuffixes = [...]string{"", ".alt1", ".alt2", ".alt3"}

// Each format version has a table of wait edges of its own, so that the two can serve different files side by side.
const waitsSuffix, waitsSuffixOfVersionOne = ".waits2", ".waits"

// suffixed shortens a long prefix, which only makes more tables share names.
func suffixed(prefix, suffix string) string {
	return prefix[:min(len(prefix), maxPrefix-len(suffix))] + suffix
}

// Named returns the key of one of a file's names.
func (k Key) Named(name uint32) Key {
	k.Prefix = suffixed(k.Prefix, nameSuffixes[name%uint32(len(nameSuffixes))])
	return k
}

// OfFile reports whether the key is that of a file's table under a prefix.
func (k Key) OfFile(prefix string) bool {
	for _, suffix := range nameSuffixes {
		if k.Prefix == suffixed(prefix, suffix) {
			return true
		}
	}
	return false
}

// Under is OfFile, and true for a table of wait edges too.
func (k Key) Under(prefix string) bool {
	return k.OfFile(prefix) || k.OfFile(suffixed(prefix, waitsSuffix)) || k.Prefix == suffixed(prefix, waitsSuffixOfVersionOne)
}

// WaitEdgesKey names the table of wait edges for this user, or for a group other than -1.
func WaitEdgesKey(prefix string, group int) Key {
	if group >= 0 {
		return Key{suffixed(prefix, waitsSuffix), 1, uint64(group)}
	}
	return Key{suffixed(prefix, waitsSuffix), 0, uint64(os.Geteuid())}
}

// Group returns the group of $RL_SHM_GROUP, or -1. It reads /etc/group itself, because os/user would bring in cgo.
func Group() (int, error) {
	group := os.Getenv("RL_SHM_GROUP")
	if group == "" {
		return -1, nil
	}
	number := group
	if strings.Trim(group, "0123456789") != "" {
		groups, _ := os.ReadFile("/etc/group")
		for line := range strings.Lines(string(groups)) {
			if fields := strings.Split(line, ":"); len(fields) > 2 && fields[0] == group {
				number = fields[2]
			}
		}
	}
	gid, err := strconv.ParseUint(number, 10, 31)
	if err != nil {
		return -1, fmt.Errorf("RL_SHM_GROUP %q: give a group's number, or a name from /etc/group: %w", group, unix.EINVAL)
	}
	return int(gid), nil
}
