package layout

import "encoding/binary"

// Taker is the process for which a mount keeps a lock, as format 1 stores it.
type Taker struct {
	PID   int32
	PIDNS uint32
	Birth uint64
}

// TakersOfVersionOne returns the takers that have locks through a mount in a
// table of format 1. Those locks outlive the table's last user.
func TakersOfVersionOne(table []byte) (takers []Taker) {
	const headerSize, birth, pid, pidns, mount, root = 1536, 16, 48, 52, 68, 72
	word := binary.NativeEndian
	for at := headerSize; at+RecordSize <= len(table); at += RecordSize {
		rec := table[at:]
		if Tag(word.Uint64(rec)).Kind() == KindOwner && word.Uint32(rec[mount:]) != 0 && word.Uint32(rec[root:]) != 0 {
			takers = append(takers, Taker{int32(word.Uint32(rec[pid:])), word.Uint32(rec[pidns:]), word.Uint64(rec[birth:])})
		}
	}
	return takers
}
