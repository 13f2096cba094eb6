package backing

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"
)

// Writers are those who may write a file, beside root.
type Writers struct {
	Users, Groups []uint32 // sorted
	Everyone      bool
}

// ACL is the attribute that holds a file's access list.
const ACL = "system.posix_acl_access"

// The tags of an access list's entries, in their order there.
const (
	tagOwner = 1 << iota
	tagUser
	tagOwningGroup
	tagGroup
	tagMask
	tagOthers
)

const write, readWrite = 2, 6

// WritersOf reads an open file's mode and access list. Its owner is a writer, since it may change both.
func WritersOf(fd int) (w Writers) {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return w
	}
	w.Users = []uint32{st.Uid}
	w.Everyone = st.Mode&unix.S_IWOTH != 0
	if st.Mode&unix.S_IWGRP == 0 { // with a list, this bit is its mask
		return w
	}
	list := make([]byte, 4096)
	size, err := unix.Fgetxattr(fd, ACL, list)
	if err != nil {
		w.Groups = []uint32{st.Gid}
	}
	for at := 4; at+8 <= size; at += 8 {
		tag := binary.LittleEndian.Uint16(list[at:])
		perm := list[at+2]
		id := binary.LittleEndian.Uint32(list[at+4:])
		switch {
		case perm&write == 0:
		case tag == tagUser:
			w.Users = append(w.Users, id)
		case tag == tagGroup:
			w.Groups = append(w.Groups, id)
		case tag == tagOwningGroup:
			w.Groups = append(w.Groups, st.Gid)
		}
	}
	slices.Sort(w.Users)
	slices.Sort(w.Groups)
	w.Users = slices.Compact(w.Users)
	w.Groups = slices.Compact(w.Groups)
	return w
}

// List returns the access list that lets these writers, and a file's owner, read and write it.
func (w *Writers) List() []byte {
	list := binary.LittleEndian.AppendUint32(nil, 2)
	add := func(tag, perm uint16, id uint32) {
		list = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(list, tag), perm), id)
	}
	const none = 1<<32 - 1
	others := uint16(0)
	if w.Everyone {
		others = readWrite
	}
	add(tagOwner, readWrite, none)
	for _, id := range w.Users {
		add(tagUser, readWrite, id)
	}
	add(tagOwningGroup, others, none)
	for _, id := range w.Groups {
		add(tagGroup, readWrite, id)
	}
	add(tagMask, readWrite, none)
	add(tagOthers, others, none)
	return list
}
