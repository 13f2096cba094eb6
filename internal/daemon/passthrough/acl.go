package passthrough

import (
	"encoding/binary"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/perm"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// In a user namespace, an ACL's entry for a user or group that the namespace lacks reads as id -1. The
// kernel rejects an ACL that has one (posix_acl_from_xattr in fs/posix_acl.c), and with it every access
// that the ACL would judge. So the mount shows an ACL without those entries. The source still judges
// each call by the whole ACL.

// An aclEntry is the kernel's struct posix_acl_xattr_entry. The entries follow a header, and are little-endian.
type aclEntry struct {
	Tag, Perm uint16
	ID        uint32
}

const (
	aclHeaderSize = 4
	aclEntrySize  = 8
	maxACLSize    = 64 << 10 // XATTR_SIZE_MAX

	aclUser     = 0x02
	aclGroupObj = 0x04
	aclGroup    = 0x08
)

func isACL(name string) bool { return name == perm.AccessACL || name == perm.DefaultACL }

func (e aclEntry) isUnmapped() bool {
	return (e.Tag == aclUser || e.Tag == aclGroup) && e.ID == creds.Unknown
}

// readACL returns one of a file's ACLs as the source has it.
func readACL(fd int, name string) ([]byte, error) {
	acl := make([]byte, 4096)
	size, err := unix.Getxattr(proc.FDPath(fd), name, acl)
	if err == unix.ERANGE {
		acl = make([]byte, maxACLSize)
		size, err = unix.Getxattr(proc.FDPath(fd), name, acl)
	}
	if err == unix.EOPNOTSUPP && name == perm.AccessACL {
		err = unix.ENODATA // the kernel would take the other for a failed permission check
	}
	return acl[:max(size, 0)], err
}

func entriesOf(acl []byte) []aclEntry {
	if len(acl) <= aclHeaderSize {
		return nil
	}
	entries := make([]aclEntry, (len(acl)-aclHeaderSize)/aclEntrySize)
	_, _ = binary.Decode(acl[aclHeaderSize:], binary.LittleEndian, entries) // the sizes fit
	return entries
}

// getACL reads one of a file's ACLs, and records what the kernel will check later requests against.
func getACL(f file, name string, dest []byte) (size uint32, err error) {
	acl, err := readACL(f.fd, name)
	if name == perm.AccessACL && len(dest) > 0 && (err == nil || err == unix.ENODATA) {
		f.Attrs.RecordACL(acl, 0)
	}
	if err != nil {
		return 0, err
	}
	// The user may be in one of the groups that are left out. Then ownerOf shows the file's group as
	// the user's, so that group's entry has to give their rights.
	standsInForGroups := name == perm.AccessACL && int(f.Attrs.Rights().UID) != os.Geteuid()
	acl = withoutUnmapped(acl, standsInForGroups)
	if len(dest) > 0 && len(acl) > len(dest) {
		return uint32(len(acl)), unix.ERANGE
	}
	copy(dest, acl)
	return uint32(len(acl)), nil
}

// withoutUnmapped returns an ACL without the entries that the kernel would reject. With
// standsInForGroups, the entry of the file's group gets the rights of the groups among them.
func withoutUnmapped(acl []byte, standsInForGroups bool) []byte {
	entries := entriesOf(acl)
	if !slices.ContainsFunc(entries, aclEntry.isUnmapped) {
		return acl
	}
	var ofGroups uint16
	for _, entry := range entries {
		if standsInForGroups && entry.Tag == aclGroup && entry.isUnmapped() {
			ofGroups |= entry.Perm
		}
	}
	entries = slices.DeleteFunc(entries, aclEntry.isUnmapped)
	for i := range entries {
		if entries[i].Tag == aclGroupObj {
			entries[i].Perm |= ofGroups
		}
	}
	shown, _ := binary.Append(acl[:aclHeaderSize], binary.LittleEndian, entries) // it cannot fail for this type
	return shown
}

// checkACLIsShownWhole refuses to replace an ACL of which the caller has seen only a part. setfacl -m
// writes back what it has read, and would so remove the other entries without a word.
func checkACLIsShownWhole(fd int, name string) error {
	if !isACL(name) || creds.HasAllIDs() {
		return nil
	}
	acl, _ := readACL(fd, name) // a file without one has nothing to lose
	if slices.ContainsFunc(entriesOf(acl), aclEntry.isUnmapped) {
		return unix.EPERM
	}
	return nil
}
