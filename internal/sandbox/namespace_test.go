package sandbox

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestEachRefusalNamesItsCause(t *testing.T) {
	for want, c := range map[string]struct {
		machine
		errno   unix.Errno
		sysctls map[string]string
	}{
		"user.max_user_namespaces":  {machine{inContainer: true}, unix.ENOSPC, nil},
		"unit forbids":              {machine{hasSeccomp: true, inUnit: true}, unix.EPERM, nil},
		"container forbids":         {machine{hasSeccomp: true, inContainer: true}, unix.EPERM, nil},
		"--cap-add SYS_ADMIN":       {machine{isRoot: true, inContainer: true}, unix.EPERM, nil},
		"root lacks CAP_SYS_ADMIN":  {machine{isRoot: true}, unix.EPERM, nil},
		"unprivileged_userns_clone": {machine{}, unix.EPERM, map[string]string{"kernel/unprivileged_userns_clone": "0"}},
		"AppArmor restricts":        {machine{inUnit: true}, unix.EACCES, map[string]string{"kernel/apparmor_restrict_unprivileged_userns": "1"}},
		"a seccomp filter":          {machine{hasSeccomp: true}, unix.EPERM, nil},
		"a security module":         {machine{}, unix.EPERM, map[string]string{"kernel/apparmor_restrict_unprivileged_userns": "0"}},
	} {
		c.sysctl = func(name string) string { return c.sysctls[name] }
		if got := c.causeOf(c.errno); !strings.Contains(got, want) {
			t.Errorf("want %q, got %q", want, got)
		}
	}
}
