package shm

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/shm/internal/live"
	"github.com/rlfs/rlfs/shm/internal/segment"
)

// Key names the table of a file.
type Key struct {
	Prefix   string
	Dev, Ino uint64
}

// String returns the name of the table in /dev/shm.
func (k Key) String() string {
	return k.Prefix + "_" + strconv.FormatUint(k.Dev, 10) + "_" + strconv.FormatUint(k.Ino, 10)
}

// Prefix returns $RL_SHM_PREFIX, or "rl". It fails, with unix.EINVAL, if that
// or $RL_SHM_GROUP is unusable.
func Prefix() (string, error) {
	prefix := os.Getenv("RL_SHM_PREFIX")
	if prefix == "" {
		prefix = "rl"
	}
	if err := checkPrefix(prefix); err != nil {
		return "", err
	}
	_, err := accessFromEnv()
	return prefix, err
}

func checkPrefix(prefix string) error {
	odd := strings.ContainsFunc(prefix, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("._-", r)
	})
	if odd || prefix == "" || len(prefix) > 64 || prefix[0] == '.' {
		return fmt.Errorf("RL_SHM_PREFIX %q: use up to 64 letters, digits, '_', '-' and '.', and no '.' first: %w", prefix, unix.EINVAL)
	}
	return nil
}

// accessFromEnv reads /etc/group itself, because os/user would bring in cgo.
func accessFromEnv() (segment.Access, error) {
	group := os.Getenv("RL_SHM_GROUP")
	if group == "" {
		return segment.Access{Group: -1}, nil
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
		return segment.Access{}, fmt.Errorf("RL_SHM_GROUP %q: give a group's number, or a name from /etc/group: %w", group, unix.EINVAL)
	}
	return segment.Access{Group: int(gid)}, nil
}

// Keys lists the tables that exist, under every prefix. Another program's
// object may have a name of the same shape; see [Inspect].
func Keys() ([]Key, error) {
	entries, err := os.ReadDir(live.Dir)
	var keys []Key
	for _, entry := range entries {
		if key, ok := parseKey(entry.Name()); ok {
			keys = append(keys, key)
		}
	}
	return keys, err
}

func parseKey(name string) (Key, bool) {
	parts := strings.Split(name, "_")
	if len(parts) < 3 {
		return Key{}, false
	}
	key := Key{Prefix: strings.Join(parts[:len(parts)-2], "_")}
	key.Dev, _ = strconv.ParseUint(parts[len(parts)-2], 10, 64)
	key.Ino, _ = strconv.ParseUint(parts[len(parts)-1], 10, 64)
	return key, key.String() == name && checkPrefix(key.Prefix) == nil
}
