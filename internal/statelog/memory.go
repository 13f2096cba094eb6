package statelog

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// memory is the log's files, mapped block by block.
type memory struct {
	fd      int   // of the last file
	end     int64 // of the last block in that
	header  *header
	further *furtherFiles
	blocks  []*block
	onFull  func(error) // see Log.OnFull
	unused  []*block    // the last ones still have their pages
}

type block struct {
	*blockHeader
	index uint64
	bytes []byte
}

// A position is a block's index, and below that in offsetBits an offset. It is never 0.
type position uint64

func (b *block) positionOf(offset uint64) position { return position(b.index<<offsetBits | offset) }

func (b *block) setUse(use blockUse) { atomic.StoreUint32((*uint32)(&b.Use), uint32(use)) }

// entries yields the places of a segment's records.
func (b *block) entries(yield func(position) bool) {
	for at := uint64(blockStart); at < b.Length && yield(b.positionOf(at)); {
		at += uint64((*entry)(unsafe.Pointer(&b.bytes[at])).span())
	}
}

// span returns the bytes that an entry takes in the log, with its value.
func (e *entry) span() int { return int(unsafe.Sizeof(*e)) + (int(e.Size)+7)&^7 }

func (m *memory) from(at position) []byte {
	return m.blocks[at>>offsetBits].bytes[at&(1<<offsetBits-1):]
}

func (m *memory) entry(at position) *entry { return (*entry)(unsafe.Pointer(&m.from(at)[0])) }

func (m *memory) value(at position) []byte {
	return m.from(at)[unsafe.Sizeof(entry{}):][:m.entry(at).Size]
}

// open maps the log's file, and starts an empty one.
func (m *memory) open(fd int, inherited Descriptors) error {
	m.onFull = func(err error) { panic(err) }
	size, err := unix.Seek(fd, 0, unix.SEEK_END)
	if err == nil && size == 0 {
		err = unix.Ftruncate(fd, headerSize)
	}
	if err != nil {
		return err
	}
	first, err := unix.Mmap(fd, 0, headerSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	m.header = (*header)(unsafe.Pointer(&first[0]))
	m.further = (*furtherFiles)(unsafe.Pointer(&first[furtherFilesAt]))
	switch {
	case size == 0:
		m.header.Magic = magic
		m.header.Version = FirstVersion
	case size < headerSize || m.header.Magic != magic:
		return errors.New("it is damaged")
	case m.header.Version < FirstVersion || m.header.Version > Version:
		return fmt.Errorf("it has version %d, and this rlfs reads versions %d to %d", m.header.Version, FirstVersion, Version)
	}
	err = m.mapFile(fd, headerSize)
	for _, further := range m.further.FDs[:m.further.Count] {
		inherited.Take(int(further))
		if err == nil {
			err = m.mapFile(int(further), 0)
		}
	}
	return err
}

// mapFile makes a file the last one, and maps its blocks, which begin at an offset.
func (m *memory) mapFile(fd int, start int64) error {
	m.fd = fd
	m.end = start
	size, err := unix.Seek(fd, 0, unix.SEEK_END)
	for err == nil && m.end < size {
		err = m.mapNext()
	}
	return err
}

func (m *memory) mapNext() error {
	bytes, err := unix.Mmap(m.fd, m.end, blockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err == nil {
		m.blocks = append(m.blocks, &block{(*blockHeader)(unsafe.Pointer(&bytes[0])), uint64(len(m.blocks)), bytes})
		m.end += blockSize
	}
	return err
}

// grow makes room for one more block at the end of the last file.
func (m *memory) grow() error {
	err := unix.Ftruncate(m.fd, m.end+blockSize)
	// RLIMIT_FSIZE holds for memory too, but for each file alone.
	if err != unix.EFBIG || int(m.further.Count) == len(m.further.FDs) {
		return err
	}
	fd, err := unix.MemfdCreate("rlfs-state", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	if err := unix.Ftruncate(fd, blockSize); err != nil {
		_ = unix.Close(fd)
		return err
	}
	m.header.Version = max(m.header.Version, furtherFilesVersion)
	m.further.FDs[m.further.Count] = int32(fd)
	atomic.AddUint32(&m.further.Count, 1)
	m.fd = fd
	m.end = 0
	return nil
}

// take returns a free block. A server that can keep no more state must not go on without it.
func (m *memory) take() *block {
	if last := len(m.unused) - 1; last >= 0 {
		b := m.unused[last]
		m.unused = m.unused[:last]
		return b
	}
	err := m.grow()
	if err == nil {
		err = m.mapNext()
	}
	if err == unix.EFBIG {
		err = fmt.Errorf("%w: raise 'ulimit -f'", err)
	}
	if err != nil {
		m.onFull(fmt.Errorf("grow the mount's state: %w", err))
	}
	return m.blocks[len(m.blocks)-1]
}

// release keeps the pages of one block for the next segment.
func (m *memory) release(b *block) {
	b.setUse(free)
	if last := len(m.unused) - 1; last >= 0 {
		_ = unix.Madvise(m.unused[last].bytes, unix.MADV_REMOVE)
	}
	m.unused = append(m.unused, b)
}
