package segment

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Bytes returns a mapping of at least size bytes, or nil if the address space
// has no room. Touching it beyond the object's end faults.
func (s *Segment) Bytes(size int) []byte {
	if mem := *s.mem.Load(); len(mem) >= size {
		return mem
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	old := *s.mem.Load()
	length := len(old)
	if length >= size {
		return old
	}
	for length < size {
		length *= 8
	}
	// With an old size of 0, mremap maps the same object again and needs no descriptor.
	addr, err := unix.MremapPtr(unsafe.Pointer(&old[0]), 0, nil, uintptr(length), unix.MREMAP_MAYMOVE)
	if err != nil {
		return nil
	}
	mem := unsafe.Slice((*byte)(addr), length)
	s.all = append(s.all, old)
	s.mem.Store(&mem)
	return mem
}

// unmap releases every mapping. Nothing may point into them any more.
func (s *Segment) unmap() {
	last := s.mem.Swap(nil)
	if last == nil {
		return
	}
	s.all = append(s.all, *last)
	_ = unix.Munmap(s.all[0])
	for _, mem := range s.all[1:] {
		_ = unix.MunmapPtr(unsafe.Pointer(&mem[0]), uintptr(len(mem)))
	}
}

// Map makes the first mapping, with room for a new object to grow in place.
func (s *Segment) Map() error {
	mem, err := unix.Mmap(s.fd, 0, 64<<10, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map it: %w", err)
	}
	s.mem.Store(&mem)
	return nil
}
