package rescue

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"math/bits"
	"os"
)

// The format is in the comment at the top of SQLite's wal.c.
const (
	walHeaderSize   = 32
	frameHeaderSize = 24
	// walMagic has a last bit of 1 if the checksums read big-endian words.
	walMagic = 0x377f0682
)

// IsWAL reports whether a file's first bytes are those of a WAL.
func IsWAL(head []byte) bool { return len(head) >= 4 && binary.BigEndian.Uint32(head)&^1 == walMagic }

// A checksum runs through a WAL's header and all its frames.
type checksum [2]uint32

// add is where a copy spends its time, and so its loop has no call through an interface.
func (sum checksum) add(isBigEndian bool, data []byte) checksum {
	a, b := sum[0], sum[1]
	for ; len(data) >= 8; data = data[8:] {
		first, second := binary.LittleEndian.Uint32(data), binary.LittleEndian.Uint32(data[4:])
		if isBigEndian {
			first, second = bits.ReverseBytes32(first), bits.ReverseBytes32(second)
		}
		a += first + b
		b += second + a
	}
	return checksum{a, b}
}

func storedChecksum(data []byte) checksum {
	return checksum{binary.BigEndian.Uint32(data), binary.BigEndian.Uint32(data[4:])}
}

// A cursor stands after the last commit that has been read from one generation of a WAL. A generation ends
// when a writer begins again at the start of the file, with the first salt one higher (walRestartHdr in wal.c).
type cursor struct {
	file        *os.File
	isBigEndian bool
	pageSize    int64
	salts       [8]byte
	frames      int64
	sum         checksum
}

// begin returns a cursor at the start of a WAL's present generation, or nil if it has no valid header.
func begin(file *os.File) *cursor {
	header := make([]byte, walHeaderSize)
	if _, err := file.ReadAt(header, 0); err != nil || !IsWAL(header) {
		return nil
	}
	c := &cursor{file: file, isBigEndian: header[3]&1 == 1, pageSize: int64(binary.BigEndian.Uint32(header[8:])), salts: [8]byte(header[16:24])}
	c.sum = checksum{}.add(c.isBigEndian, header[:24])
	if c.sum != storedChecksum(header[24:]) || c.pageSize < 512 || c.pageSize > 65536 || bits.OnesCount64(uint64(c.pageSize)) != 1 {
		return nil
	}
	return c
}

func (c *cursor) firstSalt() uint32 { return binary.BigEndian.Uint32(c.salts[:]) }

func (c *cursor) offset() int64 { return walHeaderSize + c.frames*(frameHeaderSize+c.pageSize) }

// A frame is one page of a transaction. The last has the database's size in pages, and the others 0.
type frame struct {
	number     int64 // from 1
	page, size int64
	data       []byte
}

// read calls visit for each valid frame after the cursor, up to frame number last, and leaves the
// cursor after the last commit among them.
func (c *cursor) read(last int64, visit func(frame) error) error {
	reader := bufio.NewReaderSize(io.NewSectionReader(c.file, c.offset(), math.MaxInt64-c.offset()), 32<<10)
	raw := make([]byte, frameHeaderSize+c.pageSize)
	for sum, number := c.sum, c.frames+1; number <= last; number++ {
		if _, err := io.ReadFull(reader, raw); err == io.EOF || err == io.ErrUnexpectedEOF {
			return nil
		} else if err != nil {
			return err
		}
		f := frame{number, int64(binary.BigEndian.Uint32(raw)), int64(binary.BigEndian.Uint32(raw[4:])), raw[frameHeaderSize:]}
		sum = sum.add(c.isBigEndian, raw[:8]).add(c.isBigEndian, f.data)
		if [8]byte(raw[8:16]) != c.salts || sum != storedChecksum(raw[16:]) || f.page == 0 {
			return nil
		}
		if err := visit(f); err != nil {
			return err
		}
		if f.size > 0 {
			c.frames, c.sum = number, sum
		}
	}
	return nil
}

// errOvertaken says that the writer has overwritten frames before they were read.
var errOvertaken = errors.New("the writer is too fast")

// readCommitted calls visit for the frames of each whole transaction after the cursor. It reads them twice,
// since a transaction can be too large to keep until its commit shows.
func (c *cursor) readCommitted(visit func(frame) error) error {
	ahead := *c
	if err := ahead.read(math.MaxInt64, func(frame) error { return nil }); err != nil {
		return err
	}
	if err := c.read(ahead.frames, visit); err != nil {
		return err
	}
	if c.frames != ahead.frames || c.sum != ahead.sum {
		return errOvertaken
	}
	return nil
}

// isFollowedBy reports whether a cursor that has stopped is at the true end of its generation, of which
// next is the successor. The successor overwrites the file from its start, and may also truncate it.
func (c *cursor) isFollowedBy(next *cursor) bool {
	header := make([]byte, frameHeaderSize)
	size, _ := c.file.ReadAt(header, c.offset())
	info, err := c.file.Stat()
	// A frame has no salts while its transaction is being rewritten (walEncodeFrame in wal.c).
	salts := [8]byte(header[8:16])
	isIntact := size == len(header) && salts != next.salts && salts != [8]byte{} && err == nil && info.Size() >= c.offset()+frameHeaderSize+c.pageSize
	isAtEnd := err == nil && info.Size() == c.offset()
	now := begin(c.file)
	return (isIntact || isAtEnd) && next.firstSalt() == c.firstSalt()+1 && now != nil && now.salts == next.salts
}

// checkpointed returns how many frames of the cursor's generation an index says are in the database file.
func (c *cursor) checkpointed(index *os.File) int64 {
	const saltsAt, backfillAt = 32, 96 // see WalIndexHdr and WalCkptInfo in wal.c
	head := make([]byte, backfillAt+4)
	if index == nil {
		return 0
	}
	if _, err := index.ReadAt(head, 0); err != nil || [8]byte(head[saltsAt:]) != c.salts {
		return 0
	}
	return int64(binary.NativeEndian.Uint32(head[backfillAt:]))
}
